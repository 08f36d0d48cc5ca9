//! An upload's data file, and the checksums of what it holds so far.

use std::io::{self, ErrorKind, Read, Seek, SeekFrom};
use std::ops::Range;

use super::{UploadId, Uploads};
use crate::checksum::Hashers;
use crate::io::{File, Identity, has_lost_blocks};
use crate::store::StagedFile;

/// Unfinished checksums are kept for this many uploads. The others are read again when they finish.
const MAX_KEPT_HASHERS: usize = 4096;

impl Uploads {
    /// Makes an empty data file, in the place of any that no record counts.
    pub(crate) fn create_data(&self, id: &UploadId) -> io::Result<File> {
        self.remove_data(id)?;
        let file = self.area.add(|dir| dir.create(&id.data_name()))?;
        self.write_name(&file, &id.data_mark());
        self.sync_names().map(|()| file)
    }

    /// Makes a staged file the data of an upload that has saved no bytes yet.
    pub(crate) fn adopt_data(&self, id: &UploadId, staged: &StagedFile) -> io::Result<Identity> {
        self.remove_data(id)?;
        if self.names().are_guarded() {
            let file = staged.dir.open_to_write(&staged.name)?;
            self.write_name(&file, &id.data_mark());
            self.names().anchor(&file);
        }
        (self.area).add(|dir| staged.dir.link(&staged.name, dir, &id.data_name()))?;
        self.sync_names()?;
        staged.dir.identity_at(&staged.name)
    }

    /// A data file's name must be on disk before a record counts its bytes.
    fn sync_names(&self) -> io::Result<()> {
        match self.durability.syncs() {
            true => self.area.sync(),
            false => Ok(()),
        }
    }

    /// Opens the data file to go on at `offset`, up to `reach` at most.
    pub(crate) fn open_data(&self, id: &UploadId, offset: u64, reach: u64) -> io::Result<File> {
        let (dir, name) = (self.area.open()?, id.data_name());
        let file = dir.open_to_write(&name)?;
        let stat = file.stat()?;
        if (stat.st_size as u64) < offset || self.has_lost_bytes(&file, offset) {
            let detail = "the upload's data is shorter than its offset";
            return Err(io::Error::new(ErrorKind::NotFound, detail));
        } else if stat.st_nlink > 1 {
            // Its other name may be that of a published file, or of one that recovery set aside,
            // and those must never change.
            let fill = |copy: &File| {
                self.write_name(copy, &id.data_mark());
                self.names().extend(copy, 0, reach);
                self.copy_data(id, 0..offset, copy, 0)
            };
            self.names().replace(&dir, &name, fill, true)?;
            return dir.open_to_write(&name);
        } else if self.names().extend(&file, stat.st_size as u64, reach) {
            file.sync_all()?;
        }
        Ok(file)
    }

    fn has_lost_bytes(&self, data: &File, len: u64) -> bool {
        self.names().can_tear() && has_lost_blocks(data, len)
    }

    /// Opens the data file, and gives its size. It must still be the file that was `written` to, or a
    /// record that counted those bytes would give another file's for them.
    fn open_written(&self, id: &UploadId, written: Identity) -> io::Result<(File, u64)> {
        let (dir, name) = (self.area.open()?, id.data_name());
        let file = dir.open_to_write(&name)?;
        let stat = file.stat()?;
        match Identity::from(&stat) == written {
            true => Ok((file, stat.st_size as u64)),
            false => Err(dir.replaced(&name)),
        }
    }

    /// Syncs the data file, with no bytes beyond `len` if that is given, and ready to grow to `reach`.
    pub(crate) fn sync_data(
        &self,
        id: &UploadId,
        written: Identity,
        len: Option<u64>,
        reach: u64,
    ) -> io::Result<()> {
        let (file, mut size) = self.open_written(id, written)?;
        if let Some(len) = len.filter(|&len| len < size) {
            size = self.names().free_beyond(&file, len, size)?;
        }
        self.names().extend(&file, size, reach);
        self.sync(&file)
    }

    /// Cuts the data of an upload that is whole to its `len`.
    pub(crate) fn trim_data(&self, id: &UploadId, written: Identity, len: u64) -> io::Result<()> {
        match self.open_written(id, written)? {
            (file, size) if size > len => file.truncate(len).and_then(|()| self.sync(&file)),
            _ => Ok(()),
        }
    }

    pub(super) fn sync(&self, file: &File) -> io::Result<()> {
        match self.durability.syncs() {
            true => self.names().sync_grown(file),
            false => Ok(()),
        }
    }

    /// Copies `range` of the upload `from` to `target` at `at`, inside the kernel, and without
    /// copying at all where the file system can share blocks.
    pub(crate) fn copy_data(
        &self,
        from: &UploadId,
        range: Range<u64>,
        target: &File,
        at: u64,
    ) -> io::Result<()> {
        let source = self.area.open()?.open_to_read(&from.data_name())?;
        let has_lost_bytes = self.has_lost_bytes(&source, range.end);
        let (mut source, mut target) = (source.as_std(), target.as_std());
        let len = range.end - range.start;
        source.seek(SeekFrom::Start(range.start))?;
        target.seek(SeekFrom::Start(at))?;
        if has_lost_bytes || io::copy(&mut source.take(len), &mut target)? < len {
            let detail = "a partial upload's data is shorter than its length";
            return Err(io::Error::new(ErrorKind::NotFound, detail));
        }
        Ok(())
    }

    /// The checksums of the first `offset` bytes, or none if they were not kept.
    pub(crate) fn take_hashers(&self, id: &UploadId, offset: u64) -> Hashers {
        match self.hashers.lock().remove(id) {
            Some((hashed, hashers)) if hashed == offset => hashers,
            _ => Hashers::default(),
        }
    }

    pub(crate) fn keep_hashers(&self, id: &UploadId, offset: u64, hashers: Hashers) {
        let mut kept = self.hashers.lock();
        if !hashers.is_empty() && kept.len() < MAX_KEPT_HASHERS {
            kept.insert(id.clone(), (offset, hashers));
        }
    }
}
