//! The followers' own files in `state/`. What touches the disk here blocks.

use std::fs::{self, File};
use std::io::{self, ErrorKind, Write};
use std::path::Path;

/// For types whose keys are all text, which cannot fail.
pub(super) fn json(value: &impl serde::Serialize) -> Vec<u8> {
    serde_json::to_vec(value).unwrap_or_default()
}

pub(super) fn if_found<T>(result: io::Result<T>) -> io::Result<Option<T>> {
    match result {
        Err(error) if error.kind() == ErrorKind::NotFound => Ok(None),
        other => other.map(Some),
    }
}

/// Makes a folder in `state/`, and `state/` itself if need be, but never a store that has gone.
pub(super) fn make_folder(folder: &Path) -> io::Result<()> {
    for folder in folder.parent().into_iter().chain([folder]) {
        match fs::create_dir(folder) {
            Err(error) if error.kind() == ErrorKind::AlreadyExists => {}
            Err(error) => return Err(error),
            Ok(()) => File::open(folder.join(".."))?.sync_all()?,
        }
    }
    Ok(())
}

/// The names in `folder`, in order. A folder that does not exist has none.
pub(super) fn names_in(folder: &Path) -> io::Result<Vec<String>> {
    let mut names = Vec::new();
    for entry in if_found(fs::read_dir(folder))?.into_iter().flatten() {
        names.extend(entry?.file_name().into_string());
    }
    names.sort();
    Ok(names)
}

/// Makes or replaces `file` whole, by way of the file `draft`.
pub(super) fn write_durably(file: &Path, draft: &Path, bytes: &[u8]) -> io::Result<()> {
    let write = || {
        let mut open = File::create(draft)?;
        open.write_all(bytes)?;
        open.sync_all()?;
        fs::rename(draft, file)
    };
    write().inspect_err(|_| drop(fs::remove_file(draft)))?;
    File::open(file.with_file_name("."))?.sync_all()
}
