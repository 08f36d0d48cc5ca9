//! Brings `files/` in line with the journal at start.
//!
//! Every step can be repeated, so a crash during recovery only means that it runs again. It
//! always syncs, whatever the server's setting, because it ends by moving the checkpoint. The
//! journal is read in passes, so that memory does not follow its length.
//!
//! The store may be a copy that was made piece by piece, or may have been worked on since the
//! crash. So a file is destroyed only where the journal is sure to be speaking of that file.

mod deletions;
mod obstacle;
mod renames;
mod tail;

use std::io;

use super::durability::is_full;
use super::journal::checkpoint;
use super::journal::segments::Journal;
use super::layout::Layout;
use renames::Renames;
use tail::Tail;

pub(super) fn recover(layout: &Layout, notices: &mut Vec<String>) -> io::Result<Journal> {
    let recorded = checkpoint::read(layout)?;
    let mut tail = Tail::read(layout, recorded, notices)?;
    let mut journal = Journal::resume(&layout.journal, tail.end)?;
    let mut renames = Renames::plan(layout, &tail)?;
    // First, so that on a full disk there is room for what follows.
    renames.sweep(notices)?;
    // Before any file is placed, since a deleted file's name may have become a folder's.
    deletions::repeat(layout, &tail, notices)?;
    let mut reversals = renames.repeat(notices)?;
    tail.folders.sync(layout, &mut false)?;
    if !reversals.is_empty() {
        layout.state.sync()?;
        journal.append(reversals.iter_mut(), true, |_| Ok(()))?;
    }
    renames::empty_staging(layout)?;
    if recorded != Some(journal.end()) {
        match checkpoint::write(layout, journal.end(), true) {
            // A full store must still open, so that files can be read and deleted.
            Err(error) if is_full(&error) => {}
            other => other?,
        }
    }
    Ok(journal)
}
