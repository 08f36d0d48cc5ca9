//! Writes a temporary file, which may then appear at a path whole, by a rename.

use std::{
    io::{self, Write},
    mem,
    path::{Path, PathBuf},
    sync::{Arc, OnceLock},
};

use tempfile::{NamedTempFile, TempDir};

use super::disk::{Disk, Job};
use crate::multipart::{Error, ErrorKind};

/// Bytes gather until they are worth a system call, or a trip to another thread.
const INLINE_BATCH: usize = 8 << 10;
const OFFLOADED_BATCH: usize = 1 << 20;

/// A private folder for one form's files. It is made for the first, and goes with the last.
#[derive(Debug)]
pub(super) struct Folder {
    parent: PathBuf,
    made: OnceLock<TempDir>,
}

impl Folder {
    pub(super) fn below(parent: PathBuf) -> Arc<Self> {
        Arc::new(Self {
            parent,
            made: OnceLock::new(),
        })
    }

    fn make(&self) -> io::Result<&Path> {
        if let Some(made) = self.made.get() {
            return Ok(made.path());
        }
        let mut builder = tempfile::Builder::new();
        #[cfg(unix)]
        builder.permissions(std::os::unix::fs::PermissionsExt::from_mode(0o700));
        let made = builder.prefix("forebay-").tempdir_in(&self.parent)?;
        Ok(self.made.get_or_init(|| made).path())
    }
}

/// Where a temporary file is made.
pub(super) enum Home {
    /// In the folder of the path that it is meant for.
    Beside(PathBuf),
    Private(Arc<Folder>),
}

/// All of its methods block. The file is made by the first write.
pub(super) struct TempFile {
    file: Option<NamedTempFile>,
    home: Home,
}

impl TempFile {
    pub(super) fn new(home: Home) -> Self {
        Self { file: None, home }
    }

    fn failed(&self, cause: io::Error) -> Error {
        let path = match &self.home {
            Home::Beside(path) => path,
            Home::Private(folder) => &folder.parent,
        };
        ErrorKind::StorageFailed.caused(format_args!("could not write to {path:?}"), cause)
    }

    /// It has the permissions of an ordinary file, since it may become one.
    fn take_file(&mut self) -> io::Result<NamedTempFile> {
        let folder = match (self.file.take(), &self.home) {
            (Some(file), _) => return Ok(file),
            (None, Home::Beside(path)) => path.parent().unwrap_or(Path::new(".")),
            (None, Home::Private(folder)) => folder.make()?,
        };
        let create = |path: &Path| std::fs::File::create_new(path);
        tempfile::Builder::new()
            .prefix(".forebay-")
            .make_in(folder, create)
    }

    pub(super) fn write_with(
        &mut self,
        write: impl FnOnce(&mut std::fs::File) -> io::Result<()>,
    ) -> Result<(), Error> {
        let file = self.take_file();
        let written = file.and_then(|file| write(self.file.insert(file).as_file_mut()));
        written.map_err(|cause| self.failed(cause))
    }

    fn write(&mut self, bytes: &[u8]) -> Result<(), Error> {
        self.write_with(|file| file.write_all(bytes))
    }

    /// Closes the file, which is removed when the result is dropped.
    pub(super) fn close(mut self) -> Result<tempfile::TempPath, Error> {
        let file = self.take_file().map_err(|cause| self.failed(cause))?;
        Ok(file.into_temp_path())
    }

    pub(super) fn rename(mut self, path: &Path) -> Result<(), Error> {
        let file = self.take_file();
        let renamed = file.and_then(|file| file.persist(path).map_err(|failure| failure.error));
        renamed.map(drop).map_err(|cause| self.failed(cause))
    }
}

/// Takes a file's bytes while the ones before them are written.
pub(super) struct Writer {
    disk: Disk,
    batch: Vec<u8>,
    /// The last write, which gives back the file and its batch's memory.
    last: Job<(TempFile, Vec<u8>)>,
}

impl Writer {
    /// `first` are the file's first bytes.
    pub(super) fn new(disk: Disk, home: Home, first: Vec<u8>) -> Self {
        let last = Job::Done(Some(Ok((TempFile::new(home), Vec::new()))));
        Self {
            disk,
            batch: first,
            last,
        }
    }

    /// After a failure, or a future that was dropped, the writer must be dropped too.
    pub(super) async fn write(&mut self, bytes: &[u8]) -> Result<(), Error> {
        let is_inline = self.disk == Disk::Inline;
        let most = if is_inline {
            INLINE_BATCH
        } else {
            OFFLOADED_BATCH
        };
        if self.batch.len() + bytes.len() <= most {
            self.batch.extend_from_slice(bytes);
            return Ok(());
        }
        let (mut file, spare) = (&mut self.last).await?;
        let mut batch = mem::replace(&mut self.batch, spare);
        if is_inline {
            // These need no copy.
            file.write(&batch)?;
            batch.clear();
            file.write(bytes)?;
        } else {
            self.batch.reserve_exact(most);
            self.batch.extend_from_slice(bytes);
        }
        self.last = self.disk.run(move || {
            file.write(&batch)?;
            batch.clear();
            Ok((file, batch))
        });
        Ok(())
    }

    /// Writes what is left, and gives the file to `last_step` on the same thread.
    pub(super) async fn finish<T: Send + Unpin + 'static>(
        mut self,
        last_step: impl FnOnce(TempFile) -> Result<T, Error> + Send + 'static,
    ) -> Result<T, Error> {
        let (mut file, _) = (&mut self.last).await?;
        let batch = mem::take(&mut self.batch);
        self.last = Job::Done(None);
        self.disk
            .run(move || file.write(&batch).and_then(|()| last_step(file)))
            .await
    }
}

impl Drop for Writer {
    fn drop(&mut self) {
        match mem::replace(&mut self.last, Job::Done(None)) {
            Job::Done(None) => {}
            unfinished => self.disk.discard(unfinished),
        }
    }
}
