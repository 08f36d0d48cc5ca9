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
mod strays;
mod tail;
mod uploads;

use std::io;

use super::Uploads;
use super::durability::is_full;
use super::journal::checkpoint;
use super::journal::segments::Journal;
use super::layout::Layout;
use renames::Renames;
use tail::Tail;
use uploads::FinishedUploads;

/// What is left to do once the store's files are in place.
pub(super) struct Recovered<'a> {
    layout: &'a Layout,
    pub(super) journal: Journal,
    finished: FinishedUploads<'a>,
    has_current_checkpoint: bool,
}

pub(super) fn recover<'a>(
    layout: &'a Layout,
    notices: &mut Vec<String>,
) -> io::Result<Recovered<'a>> {
    let recorded = checkpoint::read(layout)?;
    let mut finished = FinishedUploads::new(layout);
    let mut tail = Tail::read(layout, recorded, notices, &mut |event| finished.note(event))?;
    let mut journal = Journal::resume(&layout.journal, &layout.names, tail.end)?;
    let has_crashed =
        recorded.is_some_and(|at| at != tail.end) || !layout.staging.names()?.is_empty();
    let first_unsure = recorded.map_or(u64::MAX, |at| at.seq);
    if layout.names.can_tear() && strays::take_back(layout, first_unsure, has_crashed, notices) {
        // Some of them may be the records of uploads that lines have finished.
        finished = FinishedUploads::new(layout);
        tail.each(|event| finished.note(&event))?;
    }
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
    reversals
        .iter()
        .try_for_each(|event| finished.note(event))?;
    let names_uploads =
        checkpoint::names_uploads(layout)? && uploads::notes(layout)?.find()?.is_none();
    if !names_uploads {
        finished.find_unnamed()?;
    }
    Ok(Recovered {
        has_current_checkpoint: names_uploads && recorded == Some(journal.end()),
        layout,
        journal,
        finished,
    })
}

impl Recovered<'_> {
    /// Writes the records of the uploads that the journal has finished, and moves the checkpoint.
    pub(super) fn conclude(self, uploads: &Uploads) -> io::Result<Journal> {
        if self.finished.write(uploads)? && !self.has_current_checkpoint {
            match checkpoint::write(self.layout, self.journal.end(), true) {
                Ok(()) => drop(uploads::remove_notes(self.layout)),
                // A full store must still open, so that files can be read and deleted.
                Err(error) if is_full(&error) => {}
                Err(error) => return Err(error),
            }
        }
        Ok(self.journal)
    }
}
