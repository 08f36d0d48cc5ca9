//! The names of staged files.
//!
//! The file at index `N` of a receipt is staged as `ID.N`, which is how recovery finds it.

use std::io;
use std::sync::Arc;

use crate::io::{Area, Dir, File, NameKind};

/// A file that a request is writing, or has written.
pub(crate) struct StagedFile {
    pub(super) dir: Arc<Dir>,
    pub(super) name: String,
    /// The bytes at its start that have been written.
    pub(crate) len: u64,
}

impl StagedFile {
    pub(crate) fn open(&self) -> io::Result<File> {
        self.dir.open_to_read(&self.name)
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
    state: &Area,
) -> io::Result<Option<String>> {
    let (backup, kept) = (format!("{staged}.old"), format!("displaced-{staged}"));
    if staging.entry(&backup)? == NameKind::Absent {
        return Ok(None);
    }
    state.add(|state| staging.rename(&backup, state, &kept))?;
    state.sync().map(|()| Some(kept))
}
