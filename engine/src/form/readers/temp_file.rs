//! Writes a temporary file, which may then appear at a path whole, by a rename.

use std::{
    io::{self, IoSlice, Write},
    mem,
    path::{Path, PathBuf},
    sync::{Arc, OnceLock},
};

use bytes::Bytes;
use tempfile::{NamedTempFile, TempDir, TempPath};

use super::{
    disk::{Disk, DiskWork},
    source::LentBytes,
};
use crate::multipart::{Error, ErrorKind};

/// Bytes gather until they are worth a system call, or a trip to another thread.
const INLINE_BATCH: usize = 8 << 10;
/// Batches for another thread end at multiples of this in the file, which costs the page cache less.
const OFFLOADED_BATCH: u64 = 256 << 10;
/// A shorter run of bytes is copied, so that it does not hold on to a large buffer.
const LEAST_SHARED: usize = 16 << 10;

/// A private folder for one form's files. It is made for the first, and goes with the last.
#[derive(Debug)]
pub(crate) struct Folder {
    parent: PathBuf,
    made: OnceLock<TempDir>,
}

impl Folder {
    pub(crate) fn below(parent: PathBuf) -> Arc<Self> {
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
#[derive(Debug)]
pub(crate) enum Home {
    /// In the folder of the path that it is meant for.
    Beside(PathBuf),
    Private(Arc<Folder>),
}

/// All of its methods block. The file is made by the first write.
pub(crate) struct TempFile {
    file: Option<NamedTempFile>,
    home: Home,
}

impl TempFile {
    pub(crate) fn new(home: Home) -> Self {
        Self { file: None, home }
    }

    fn failed(&self, cause: io::Error) -> Error {
        let path = match &self.home {
            Home::Beside(path) => path,
            Home::Private(folder) => &folder.parent,
        };
        ErrorKind::StorageFailed.caused(format_args!("could not write to {path:?}"), cause)
    }

    /// Makes the file if need be, with the permissions of an ordinary one, since it may become that.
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

    pub(crate) fn write_with(
        &mut self,
        write: impl FnOnce(&mut std::fs::File) -> io::Result<()>,
    ) -> Result<(), Error> {
        let file = self.take_file();
        let written = file.and_then(|file| write(self.file.insert(file).as_file_mut()));
        written.map_err(|cause| self.failed(cause))
    }

    /// In one system call, unless the file takes only some of the bytes.
    fn write<'a>(&mut self, pieces: impl Iterator<Item = &'a [u8]>) -> Result<(), Error> {
        let mut slices: Vec<_> = pieces
            .filter(|piece| !piece.is_empty())
            .map(IoSlice::new)
            .collect();
        self.write_with(|file| write_all(file, &mut slices))
    }

    /// Closes the file, which is removed when the result is dropped.
    pub(crate) fn close(mut self) -> Result<(TempPath, Home), Error> {
        let file = self.take_file().map_err(|cause| self.failed(cause))?;
        Ok((file.into_temp_path(), self.home))
    }

    pub(crate) fn rename(mut self, path: &Path) -> Result<(), Error> {
        let file = self.take_file();
        let renamed = file.and_then(|file| file.persist(path).map_err(|failure| failure.error));
        renamed.map(drop).map_err(|cause| self.failed(cause))
    }
}

fn write_all(file: &mut impl Write, mut slices: &mut [IoSlice<'_>]) -> io::Result<()> {
    while !slices.is_empty() {
        match file.write_vectored(slices) {
            Ok(0) => return Err(io::ErrorKind::WriteZero.into()),
            Ok(len) => IoSlice::advance_slices(&mut slices, len),
            Err(error) if error.kind() == io::ErrorKind::Interrupted => {}
            Err(error) => return Err(error),
        }
    }
    Ok(())
}

/// Bytes that wait to be written: the `runs`, and then the `tail`.
#[derive(Default)]
struct Batch {
    runs: Vec<Bytes>,
    tail: Vec<u8>,
    len: usize,
}

impl Batch {
    fn push(&mut self, LentBytes { bytes, owner }: LentBytes<'_>) {
        self.len += bytes.len();
        match owner.filter(|_| bytes.len() >= LEAST_SHARED) {
            Some(owner) => self
                .runs
                .extend([mem::take(&mut self.tail).into(), owner.slice_ref(bytes)]),
            None => self.tail.extend_from_slice(bytes),
        }
    }

    /// Writes its bytes, and then `more`.
    fn write_to(self, mut file: TempFile, more: &[u8]) -> Result<TempFile, Error> {
        let runs = self.runs.iter().map(|run| &run[..]);
        file.write(runs.chain([&self.tail, more])).map(|()| file)
    }
}

/// Takes a file's bytes while the ones before them are written.
pub(crate) struct BatchedFile {
    disk: Disk,
    /// All the bytes that it has been given.
    len: u64,
    batch: Batch,
    /// The last write, which gives the file back.
    last: DiskWork<TempFile>,
}

impl BatchedFile {
    /// `first` are the file's first bytes.
    pub(crate) fn new(disk: Disk, home: Home, first: Vec<u8>) -> Self {
        let batch = Batch {
            runs: Vec::new(),
            len: first.len(),
            tail: first,
        };
        Self {
            disk,
            len: batch.len as u64,
            batch,
            last: DiskWork::Done(Some(Ok(TempFile::new(home)))),
        }
    }

    /// After a failure, or a future that was dropped, the writer must be dropped too.
    pub(crate) async fn write(&mut self, lent: LentBytes<'_>) -> Result<(), Error> {
        let LentBytes { bytes, owner } = lent;
        self.len += bytes.len() as u64;
        let is_inline = self.disk == Disk::Inline;
        let beyond_edge = (self.len % OFFLOADED_BATCH) as usize;
        let is_due = match is_inline {
            true => self.batch.len + bytes.len() >= INLINE_BATCH,
            false => beyond_edge < bytes.len(),
        };
        if !is_due {
            self.batch.push(lent);
            return Ok(());
        }
        let (file, mut batch) = ((&mut self.last).await?, mem::take(&mut self.batch));
        self.last = if is_inline {
            DiskWork::Done(Some(Ok(batch.write_to(file, bytes)?)))
        } else {
            let (bytes, rest) = bytes.split_at(bytes.len() - beyond_edge);
            batch.push(LentBytes { bytes, owner });
            self.batch.push(LentBytes { bytes: rest, owner });
            self.disk.run(move || batch.write_to(file, &[]))
        };
        Ok(())
    }

    /// Writes what is left, and gives the file to `last_step` on the same thread.
    pub(crate) async fn finish<T: Send + 'static>(
        mut self,
        last_step: impl FnOnce(TempFile) -> Result<T, Error> + Send + 'static,
    ) -> Result<T, Error> {
        let (file, batch) = ((&mut self.last).await?, mem::take(&mut self.batch));
        self.last = DiskWork::Done(None);
        self.disk
            .run(move || last_step(batch.write_to(file, &[])?))
            .await
    }
}

impl Drop for BatchedFile {
    fn drop(&mut self) {
        match mem::replace(&mut self.last, DiskWork::Done(None)) {
            DiskWork::Done(None) => {}
            unfinished => self.disk.discard(unfinished),
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_file_that_takes_only_some_bytes_is_an_error() {
        let mut room = [0; 4];
        let written = write_all(
            &mut &mut room[..],
            &mut [b"abc", b"def"].map(|piece| IoSlice::new(piece)),
        );
        assert_eq!(written.unwrap_err().kind(), io::ErrorKind::WriteZero);
        assert_eq!(&room, b"abcd");
    }

    #[cfg(feature = "axum")]
    #[test]
    fn a_file_is_whole_wherever_its_pieces_meet_the_edge_of_a_batch() {
        const EDGE: usize = OFFLOADED_BATCH as usize;
        let data: Bytes = (0..3 * EDGE + 5).map(|at| (at % 251) as u8).collect();
        let runtime = tokio::runtime::Builder::new_current_thread()
            .build()
            .unwrap();
        let folder = tempfile::tempdir().unwrap();
        let path = folder.path().join("file");
        for first in [0, 1, EDGE - 1, EDGE, EDGE + 1] {
            for piece in [1000, LEAST_SHARED, EDGE - 1, EDGE, EDGE + 1, data.len()] {
                let (home, target) = (Home::Beside(path.clone()), path.clone());
                let saved = runtime.block_on(async {
                    let mut writer = BatchedFile::new(Disk::Tokio, home, data[..first].to_vec());
                    for bytes in data[first..].chunks(piece) {
                        let owner = Some(&data);
                        writer.write(LentBytes { bytes, owner }).await?;
                    }
                    assert!(writer.batch.len < EDGE, "{first}, {piece}");
                    writer.finish(move |file| file.rename(&target)).await
                });
                saved.unwrap();
                assert!(std::fs::read(&path).unwrap() == data, "{first}, {piece}");
            }
        }
    }
}
