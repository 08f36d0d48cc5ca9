//! Keeps the data of a form's parts: in memory while it is small, in temporary files beyond that.
//!
//! A file is closed when its part ends, so a form holds no descriptors however many files it has.
//! The files lie in one private folder, which goes when the last of them is dropped.

use std::{
    mem,
    sync::{Arc, Weak},
};

use super::entry::{Data, Entry};
use super::spilled::Spilled;
use crate::form::readers::options::Options;
use crate::form::readers::source::LentBytes;
use crate::form::readers::temp_file::{BatchedFile, Folder, Home};
use crate::form::rules::head::PartHead;
use crate::multipart::Error;

pub(super) struct PartBuffer {
    options: Options,
    /// The bytes of the parts that have stayed in memory.
    kept: usize,
    /// Only the files own the folder, so that it is removed on the same thread as the last of them.
    folder: Weak<Folder>,
    /// The open part, until it has a file.
    buffer: Vec<u8>,
    file: Option<BatchedFile>,
    len: u64,
}

impl PartBuffer {
    pub(super) fn new(options: &Options) -> Self {
        Self {
            options: options.clone(),
            kept: 0,
            folder: Weak::new(),
            buffer: Vec::new(),
            file: None,
            len: 0,
        }
    }

    pub(super) async fn write(&mut self, lent: LentBytes<'_>) -> Result<(), Error> {
        self.len += lent.bytes.len() as u64;
        let room = self.options.max_memory - self.kept;
        if self.len <= self.options.memory_threshold.min(room) as u64 {
            self.buffer.extend_from_slice(lent.bytes);
            return Ok(());
        }
        let file = match &mut self.file {
            Some(file) => file,
            None => {
                let Options { temp_dir, disk, .. } = &self.options;
                let new = || Folder::below(temp_dir.clone().unwrap_or_else(std::env::temp_dir));
                let folder = self.folder.upgrade().unwrap_or_else(new);
                self.folder = Arc::downgrade(&folder);
                let (home, first) = (Home::Private(folder), mem::take(&mut self.buffer));
                self.file.insert(BatchedFile::new(*disk, home, first))
            }
        };
        file.write(lent).await
    }

    /// Ends the open part, which has this `head`.
    pub(super) async fn finish(&mut self, head: PartHead) -> Result<Entry, Error> {
        let (len, disk) = (mem::take(&mut self.len), self.options.disk);
        let data = match self.file.take() {
            None => {
                self.kept += self.buffer.len();
                Data::Memory(mem::take(&mut self.buffer).into_boxed_slice().into())
            }
            Some(file) => {
                let spilled = file.finish(move |file| Ok(Spilled::new(file.close()?, len, disk)));
                Data::File(Arc::new(spilled.await?))
            }
        };
        Ok(Entry {
            head,
            data,
            load_limit: self.options.limits.loaded_size,
            disk,
        })
    }

    /// Forgets the open part.
    pub(super) fn discard(&mut self) {
        (self.buffer, self.file, self.len) = (Vec::new(), None, 0);
    }
}
