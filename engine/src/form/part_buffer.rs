//! Keeps the data of a form's parts: in memory while it is small, in temporary files beyond that.
//!
//! A file is closed when its part ends, so a form holds no descriptors however many files it has.
//! The files lie in one private folder, which goes when the last of them is dropped.

use std::{
    fs, io,
    io::{BufWriter, Write},
    mem,
    path::{Path, PathBuf},
    sync::{Arc, OnceLock},
};

use bytes::Bytes;
use tempfile::{NamedTempFile, TempDir, TempPath};

use super::{
    atomic_file::{temporary_file_in, write_failed},
    options::Options,
};
use crate::multipart::Error;

#[derive(Clone, Debug)]
pub(super) enum Data {
    Memory(Bytes),
    File(Arc<Spilled>),
}

#[derive(Debug)]
pub(super) struct Spilled {
    temporary: TempPath,
    moved_to: OnceLock<PathBuf>,
    pub(super) len: u64,
    _folder: Arc<TempDir>,
}

impl Spilled {
    pub(super) fn path(&self) -> &Path {
        self.moved_to.get().map_or(&self.temporary, |path| path)
    }

    /// Renames the temporary file. That fails across file systems, and if it has moved already.
    pub(super) fn move_to(&self, path: &Path) -> io::Result<()> {
        let path = std::path::absolute(path)?;
        fs::rename(&self.temporary, &path)?;
        self.moved_to.get_or_init(|| path);
        Ok(())
    }
}

pub(super) struct PartBuffer {
    threshold: usize,
    memory_left: usize,
    parent: Option<PathBuf>,
    folder: Option<Arc<TempDir>>,
    /// The open part, until it has a file.
    buffer: Vec<u8>,
    file: Option<(BufWriter<NamedTempFile>, Arc<TempDir>)>,
    len: u64,
}

impl PartBuffer {
    pub(super) fn new(options: &Options) -> Self {
        Self {
            threshold: options.memory_threshold,
            memory_left: options.max_memory,
            parent: options.temp_dir.clone(),
            folder: None,
            buffer: Vec::new(),
            file: None,
            len: 0,
        }
    }

    pub(super) fn write(&mut self, bytes: &[u8]) -> Result<(), Error> {
        self.len += bytes.len() as u64;
        if self.len <= self.threshold.min(self.memory_left) as u64 {
            self.buffer.extend_from_slice(bytes);
            return Ok(());
        }
        self.spill(bytes)
            .map_err(|cause| write_failed(&self.parent(), cause))
    }

    /// Ends the open part and gives its data.
    pub(super) fn finish(&mut self) -> Result<Data, Error> {
        let len = mem::take(&mut self.len);
        let Some((file, _folder)) = self.file.take() else {
            self.memory_left -= self.buffer.len();
            return Ok(Data::Memory(
                mem::take(&mut self.buffer).into_boxed_slice().into(),
            ));
        };
        let file = file
            .into_inner()
            .map_err(|cause| write_failed(&self.parent(), cause.into_error()))?;
        let (temporary, moved_to) = (file.into_temp_path(), OnceLock::new());
        Ok(Data::File(Arc::new(Spilled {
            temporary,
            moved_to,
            len,
            _folder,
        })))
    }

    /// Forgets the open part.
    pub(super) fn discard(&mut self) {
        (self.buffer, self.file, self.len) = (Vec::new(), None, 0);
    }

    fn spill(&mut self, bytes: &[u8]) -> io::Result<()> {
        let (file, _) = match &mut self.file {
            Some(file) => file,
            None => {
                let folder = self.folder()?;
                self.file
                    .insert((BufWriter::new(temporary_file_in(folder.path())?), folder))
            }
        };
        file.write_all(&mem::take(&mut self.buffer))?;
        file.write_all(bytes)
    }

    fn folder(&mut self) -> io::Result<Arc<TempDir>> {
        if let Some(folder) = &self.folder {
            return Ok(Arc::clone(folder));
        }
        let mut builder = tempfile::Builder::new();
        #[cfg(unix)]
        builder.permissions(std::os::unix::fs::PermissionsExt::from_mode(0o700));
        let folder = Arc::new(builder.prefix("forebay-").tempdir_in(self.parent())?);
        Ok(Arc::clone(self.folder.insert(folder)))
    }

    fn parent(&self) -> PathBuf {
        self.parent.clone().unwrap_or_else(std::env::temp_dir)
    }
}
