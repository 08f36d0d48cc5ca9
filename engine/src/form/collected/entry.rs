//! One part of a collected form, with its data in memory or in a temporary file.

use std::{
    borrow::Cow,
    fmt,
    fs::{self, File},
    io::{self, Cursor, Read, Seek, Write},
    ops::Deref,
    path::Path,
    sync::Arc,
};

use bytes::Bytes;

use super::spilled::Spilled;
use crate::form::readers::disk::Disk;
use crate::form::readers::temp_file::{Home, TempFile};
use crate::form::rules::charset::Charsets;
use crate::form::rules::head::PartHead;
use crate::form::rules::limits::LoadLimit;
use crate::multipart::{Error, ErrorKind};

/// A field or file of a [`Form`](crate::form::Form). It dereferences to its [`PartHead`].
///
/// Clones share the data. A temporary file is removed when the last of them is dropped, unless it
/// was [persisted](Self::persist).
#[derive(Clone)]
pub struct Entry {
    pub(super) head: PartHead,
    pub(super) data: Data,
    pub(super) load_limit: LoadLimit,
    pub(super) disk: Disk,
}

#[derive(Clone, Debug)]
pub(super) enum Data {
    Memory(Bytes),
    File(Arc<Spilled>),
}

impl Entry {
    /// The size of its data in bytes.
    pub fn size(&self) -> u64 {
        match &self.data {
            Data::Memory(bytes) => bytes.len() as u64,
            Data::File(file) => file.len,
        }
    }

    /// The file that holds its data, or `None` if that is in memory.
    pub fn path(&self) -> Option<&Path> {
        match &self.data {
            Data::Memory(_) => None,
            Data::File(file) => Some(file.path()),
        }
    }

    /// All of its data, read into memory if it is in a file and within
    /// [`max_loaded_size`](crate::form::Limits::max_loaded_size).
    pub fn bytes(&self) -> Result<Bytes, Error> {
        match &self.data {
            Data::Memory(bytes) => Ok(bytes.clone()),
            Data::File(file) => {
                self.load_limit.check(&self.head, file.len)?;
                Ok(fs::read(file.path())
                    .map_err(read_failed(file.path()))?
                    .into())
            }
        }
    }

    /// As [`bytes`](Self::bytes). If it came from an axum extractor, the runtime is not blocked.
    pub async fn load(&self) -> Result<Bytes, Error> {
        let entry = self.clone();
        match self.data {
            Data::Memory(_) => self.bytes(),
            Data::File(_) => self.disk.run(move || entry.bytes()).await,
        }
    }

    /// Its data as text, in the charset that the part or its form declares.
    pub fn text(&self) -> Result<Cow<'_, str>, Error> {
        self.decode(self.charsets)
    }

    /// Its data as text in the charset with this label, whatever the part declares.
    pub fn text_with_charset(&self, label: &str) -> Result<Cow<'_, str>, Error> {
        self.decode(self.charsets.overridden(label)?)
    }

    /// A reader of its data, from the start.
    pub fn open(&self) -> Result<impl Read + Seek + Send + Sync + use<>, Error> {
        let reader: Box<dyn EntryReader> = match &self.data {
            Data::Memory(bytes) => Box::new(Cursor::new(bytes.clone())),
            Data::File(file) => {
                Box::new(File::open(file.path()).map_err(read_failed(file.path()))?)
            }
        };
        Ok(reader)
    }

    /// Keeps its data at `path`, replacing any file there.
    ///
    /// A temporary file is renamed if it can be, and the entry reads from `path` from then on;
    /// otherwise the data is copied. The file appears whole or not at all, and is not synced.
    pub fn persist(&self, path: impl AsRef<Path>) -> Result<(), Error> {
        let path = path.as_ref();
        if matches!(&self.data, Data::File(file) if file.move_to(path).is_ok()) {
            return Ok(());
        }
        let mut target = TempFile::new(Home::Beside(path.to_owned()));
        match &self.data {
            Data::Memory(bytes) => target.write_with(|file| file.write_all(bytes))?,
            Data::File(_) => {
                let mut source = self.open()?;
                target.write_with(|file| io::copy(&mut source, file).map(drop))?;
            }
        }
        target.rename(path)
    }

    /// As [`persist`](Self::persist). If it came from an axum extractor, the runtime is not blocked.
    pub async fn save(&self, path: impl AsRef<Path>) -> Result<(), Error> {
        let (entry, path) = (self.clone(), path.as_ref().to_owned());
        self.disk.run(move || entry.persist(path)).await
    }

    fn decode(&self, charsets: Charsets) -> Result<Cow<'_, str>, Error> {
        self.load_limit.check(&self.head, self.size())?;
        Ok(match &self.data {
            Data::Memory(bytes) => charsets.text(bytes),
            Data::File(_) => charsets.owned_text(self.bytes()?.into()).into(),
        })
    }
}

fn read_failed(path: &Path) -> impl FnOnce(io::Error) -> Error {
    move |cause| ErrorKind::StorageFailed.caused(format_args!("could not read {path:?}"), cause)
}

impl Deref for Entry {
    type Target = PartHead;

    fn deref(&self) -> &PartHead {
        &self.head
    }
}

impl fmt::Debug for Entry {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("Entry")
            .field("head", &self.head)
            .field("size", &self.size())
            .field("path", &self.path())
            .finish()
    }
}

trait EntryReader: Read + Seek + Send + Sync {}

impl<T: Read + Seek + Send + Sync> EntryReader for T {}
