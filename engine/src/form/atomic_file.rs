//! A file that appears at its path whole or not at all: written beside it, then renamed.

use std::{
    io::{self, Write},
    path::Path,
};

use tempfile::NamedTempFile;

use crate::multipart::{Error, Kind};

pub(super) struct AtomicFile<'a> {
    file: NamedTempFile,
    path: &'a Path,
    len: u64,
}

impl<'a> AtomicFile<'a> {
    pub(super) fn create(path: &'a Path) -> Result<Self, Error> {
        let folder = path.parent().unwrap_or(Path::new("."));
        let file = temporary_file_in(folder).map_err(|cause| write_failed(path, cause))?;
        Ok(Self { file, path, len: 0 })
    }

    pub(super) fn write(&mut self, bytes: &[u8]) -> Result<(), Error> {
        self.len += bytes.len() as u64;
        self.file
            .write_all(bytes)
            .map_err(|cause| write_failed(self.path, cause))
    }

    pub(super) fn copy_from(&mut self, reader: &mut impl io::Read) -> Result<(), Error> {
        let copied = io::copy(reader, self.file.as_file_mut());
        self.len += copied.map_err(|cause| write_failed(self.path, cause))?;
        Ok(())
    }

    /// Puts the file in place and gives its size.
    pub(super) fn commit(self) -> Result<u64, Error> {
        match self.file.persist(self.path) {
            Ok(_) => Ok(self.len),
            Err(failure) => Err(write_failed(self.path, failure.error)),
        }
    }
}

/// A temporary file with the permissions of an ordinary one, since it may become one.
pub(super) fn temporary_file_in(folder: &Path) -> io::Result<NamedTempFile> {
    let create = |path: &Path| std::fs::File::create_new(path);
    tempfile::Builder::new()
        .prefix(".forebay-")
        .make_in(folder, create)
}

pub(super) fn write_failed(path: &Path, cause: io::Error) -> Error {
    Kind::StorageFailed.caused(format_args!("could not write to {path:?}"), cause)
}
