//! The names of staged files.
//!
//! The file at index `N` of a receipt is staged as `ID.N`, which is how recovery finds it.

use std::io;
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering};

use super::layout::Layout;
use crate::io::{Dir, File, NameKind};

/// A file that a request is writing, or has written.
#[derive(Clone)]
pub(crate) struct StagedFile {
    pub(super) dir: Arc<Dir>,
    pub(super) name: String,
}

impl StagedFile {
    pub(crate) fn open(&self) -> io::Result<File> {
        self.dir.open_to_read(&self.name)
    }
}

/// Who removes the staged files of a request whose commit has failed. The committer needs them
/// while a restart could still complete the request, and a resumable upload until it has kept its
/// bytes. So each has a share, and the second to give it up removes them.
#[derive(Clone, Default)]
pub(crate) struct Share(Arc<AtomicBool>);

impl Share {
    /// True if the files are now the caller's to remove.
    pub(super) fn give_up(&self) -> bool {
        self.0.swap(true, Ordering::AcqRel)
    }
}

pub(super) fn staged_name(id: &str, index: usize) -> String {
    format!("{id}.{index}")
}

/// What cannot be removed now is swept up at the next start.
pub(super) fn remove_staged(staging: &Dir, id: &str, files: usize) {
    for name in (0..files).map(|index| staged_name(id, index)) {
        if let Err(error) = staging.remove(&name) {
            tracing::warn!("cannot remove a staged file: {error}");
        }
    }
}

/// Moves the file that `staged` replaced to `state/`, when it cannot go back to its path. Gives
/// its name there, if there was such a file.
pub(super) fn keep_replaced(
    staging: &Dir,
    staged: &str,
    layout: &Layout,
) -> io::Result<Option<String>> {
    let (backup, kept) = (format!("{staged}.old"), format!("displaced-{staged}"));
    if staging.entry(&backup)? == NameKind::Absent {
        return Ok(None);
    }
    layout.move_to_state(staging, &backup, &kept)?;
    layout.state.sync().map(|()| Some(kept))
}
