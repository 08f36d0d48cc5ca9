//! The names of staged files.
//!
//! The file at index `N` of a receipt is staged as `ID.N`, which is how recovery finds it.

use crate::io::Dir;

pub(super) fn staged_name(id: &str, index: usize) -> String {
    format!("{id}.{index}")
}

/// What cannot be removed now is swept up at the next start.
pub(super) fn remove_staged(staging: &Dir, id: &str, files: usize) {
    for name in (0..files).map(|index| staged_name(id, index)) {
        if let Err(error) = staging.remove(&name) {
            tracing::warn!("cannot remove staging/{name}: {error}");
        }
    }
}
