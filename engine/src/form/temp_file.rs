//! Writes a temporary file, which may then appear at a path whole, by a rename.

use std::{
    io::{self, Write},
    mem,
    path::{Path, PathBuf},
    sync::{Arc, OnceLock},
};

use bytes::Bytes;
use tempfile::{NamedTempFile, TempDir};

use super::{
    disk::{Disk, Job},
    source::Lent,
};
use crate::multipart::{Error, ErrorKind};

/// Bytes gather until they are worth a system call, or a trip to another thread.
const INLINE_BATCH: usize = 8 << 10;
const OFFLOADED_BATCH: usize = 256 << 10;
/// Fewer are copied, so that they do not hold on to a large buffer.
const LEAST_SHARED: usize = 16 << 10;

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

/// Bytes that wait to be written: the `runs`, and then the `tail`.
#[derive(Default)]
struct Batch {
    runs: Vec<Bytes>,
    tail: Vec<u8>,
    len: usize,
}

impl Batch {
    fn push(&mut self, Lent { bytes, owner }: Lent<'_>) {
        self.len += bytes.len();
        match owner.filter(|_| bytes.len() >= LEAST_SHARED) {
            Some(owner) => self
                .runs
                .extend([mem::take(&mut self.tail).into(), owner.slice_ref(bytes)]),
            None => self.tail.extend_from_slice(bytes),
        }
    }

    fn write_to(self, mut file: TempFile) -> Result<TempFile, Error> {
        self.runs.iter().try_for_each(|run| file.write(run))?;
        file.write(&self.tail).map(|()| file)
    }
}

/// Takes a file's bytes while the ones before them are written.
pub(super) struct Writer {
    disk: Disk,
    batch: Batch,
    /// The last write, which gives the file back.
    last: Job<TempFile>,
}

impl Writer {
    /// `first` are the file's first bytes.
    pub(super) fn new(disk: Disk, home: Home, first: Vec<u8>) -> Self {
        let batch = Batch {
            runs: Vec::new(),
            len: first.len(),
            tail: first,
        };
        Self {
            disk,
            batch,
            last: Job::Done(Some(Ok(TempFile::new(home)))),
        }
    }

    /// After a failure, or a future that was dropped, the writer must be dropped too.
    pub(super) async fn write(&mut self, lent: Lent<'_>) -> Result<(), Error> {
        let is_inline = self.disk == Disk::Inline;
        let enough = if is_inline {
            INLINE_BATCH
        } else {
            OFFLOADED_BATCH
        };
        if self.batch.len + lent.bytes.len() < enough {
            self.batch.push(lent);
            return Ok(());
        }
        let (file, mut batch) = ((&mut self.last).await?, mem::take(&mut self.batch));
        self.last = if is_inline {
            let mut file = batch.write_to(file)?;
            file.write(lent.bytes)?;
            Job::Done(Some(Ok(file)))
        } else {
            batch.push(lent);
            self.disk.run(move || batch.write_to(file))
        };
        Ok(())
    }

    /// Writes what is left, and gives the file to `last_step` on the same thread.
    pub(super) async fn finish<T: Send + Unpin + 'static>(
        mut self,
        last_step: impl FnOnce(TempFile) -> Result<T, Error> + Send + 'static,
    ) -> Result<T, Error> {
        let (file, batch) = ((&mut self.last).await?, mem::take(&mut self.batch));
        self.last = Job::Done(None);
        self.disk
            .run(move || last_step(batch.write_to(file)?))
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
