//! An upload's data file, and the checksums of what it holds so far.

use std::io::{self, ErrorKind, Read, Seek, SeekFrom};
use std::ops::Range;

use super::{UploadId, Uploads};
use crate::checksum::Hashers;
use crate::io::{File, Identity};
use crate::store::StagedFile;

/// Unfinished checksums are kept for this many uploads. The others are read again when they finish.
const MAX_KEPT_HASHERS: usize = 4096;

impl Uploads {
    /// Makes an empty data file, in the place of any that no record counts.
    pub(crate) fn create_data(&self, id: &UploadId) -> io::Result<File> {
        self.remove_data(id)?;
        let file = self.area.add(|dir| dir.create(&id.data_name()))?;
        self.sync_names().map(|()| file)
    }

    /// Makes a staged file the data of an upload that has saved no bytes yet.
    pub(crate) fn adopt_data(&self, id: &UploadId, staged: &StagedFile) -> io::Result<Identity> {
        self.remove_data(id)?;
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

    /// Opens the data file to go on at `offset`, and cuts off what an earlier writer left beyond it.
    pub(crate) fn open_data(&self, id: &UploadId, offset: u64) -> io::Result<File> {
        let (dir, name) = (self.area.open()?, id.data_name());
        let file = dir.open_to_write(&name)?;
        let stat = file.stat()?;
        if (stat.st_size as u64) < offset {
            let detail = "the upload's data is shorter than its offset";
            return Err(io::Error::new(ErrorKind::NotFound, detail));
        } else if stat.st_nlink > 1 {
            // Its other name may be that of a published file, or of one that recovery set aside,
            // and those must never change.
            dir.replace(&name, |copy| self.copy_data(id, 0..offset, copy, 0), true)?;
            return dir.open_to_write(&name);
        } else if stat.st_size as u64 > offset {
            // The file may be committed next, with no write whose sync would cover this.
            self.sync_data(id, Identity::from(&stat), Some(offset))?;
        }
        Ok(file)
    }

    /// Syncs the data file, cut to `len` bytes if that is given. It must still be the file that was
    /// `written` to, or a record that counted those bytes would give another file's for them.
    pub(crate) fn sync_data(
        &self,
        id: &UploadId,
        written: Identity,
        len: Option<u64>,
    ) -> io::Result<()> {
        let (dir, name) = (self.area.open()?, id.data_name());
        let file = dir.open_to_write(&name)?;
        let stat = file.stat()?;
        if Identity::from(&stat) != written {
            return Err(dir.replaced(&name));
        }
        if let Some(len) = len.filter(|&len| len < stat.st_size as u64) {
            file.truncate(len)?;
        }
        match self.durability.syncs() {
            true => file.sync(),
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
        let (mut source, mut target) = (source.as_std(), target.as_std());
        let len = range.end - range.start;
        source.seek(SeekFrom::Start(range.start))?;
        target.seek(SeekFrom::Start(at))?;
        if io::copy(&mut source.take(len), &mut target)? < len {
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
