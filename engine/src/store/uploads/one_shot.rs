//! The record of an upload whose first request is meant to bring all of it.
//!
//! That request stages and commits its file as any other does. All that it adds is one small file,
//! which names it as the record's attempt from the start, and is only ever appended to. The staged
//! file becomes the upload's data only when there is an offset to save.

use std::io::{self, ErrorKind};

use super::finishing::Attempt;
use super::{UploadId, UploadRecord, Uploads};
use crate::StoredFile;
use crate::io::File;
use crate::store::StagedFile;
use crate::store::mutex::lock;

impl Uploads {
    /// Must come before the commit of the request with this id.
    pub(crate) fn attempt(&self, request: String) -> io::Result<Attempt> {
        self.notes.attempt(request)
    }

    /// Writes a new upload's record, where it survives a kill.
    pub(crate) fn begin_record(&self, id: &UploadId, record: &UploadRecord) -> io::Result<File> {
        let file = self.area.add(|dir| dir.create(&id.record_name()))?;
        file.write_at(&serde_json::to_vec(record)?, 0)?;
        Ok(file)
    }

    /// Makes sure that a record from `begin_record` is durable no later than any line that follows.
    pub(crate) fn secure_record(&self, file: &File) -> io::Result<()> {
        self.durability.secure_beside_line(file, &self.area)
    }

    /// Makes a staged file the upload's data, and what has been written to it durable.
    pub(crate) fn adopt_data(&self, id: &UploadId, staged: &StagedFile) -> io::Result<File> {
        self.layout.check_address()?;
        let name = id.data_name();
        let is_new = match (self.area).add(|dir| staged.dir.link(&staged.name, dir, &name)) {
            Err(error) if error.kind() == ErrorKind::AlreadyExists => false,
            other => other.map(|()| true)?,
        };
        let file = self.area.open()?.open_to_write(&name)?;
        if file.identity()? != staged.dir.identity_at(&staged.name)? {
            return Err(staged.dir.replaced(&staged.name));
        }
        file.persist(self.persistence())?;
        if is_new && self.durability.syncs() {
            self.area.sync()?;
        }
        Ok(file)
    }

    /// Appends the record's offset, expiry, attempt and receipt to its file. It is not synced.
    pub(crate) fn amend(&self, id: &UploadId, record: UploadRecord) -> io::Result<File> {
        let file = self.area.open()?.open_to_write(&id.record_name())?;
        file.write_at(&record.into_amendment()?, file.as_std().metadata()?.len())?;
        Ok(file)
    }

    /// Takes the record of an upload that has been committed, without waiting for the disk. Until
    /// `write_stored` the journal stands in for it, should the process end.
    pub(crate) fn note_stored(&self, id: &UploadId, record: UploadRecord) {
        lock(&self.unwritten).insert(id.clone(), record);
    }

    /// Brings the files of those uploads up to date, unless they are in use. Returns whether all are.
    pub(crate) fn write_stored(&self) -> bool {
        let ids = Vec::from_iter(lock(&self.unwritten).keys().cloned());
        let mut has_all = true;
        for id in ids {
            let Some(_lock) = self.locks.take_if_idle(&id) else {
                has_all = false;
                continue;
            };
            let record = lock(&self.unwritten).get(&id).cloned();
            match record.map(|record| self.amend(&id, record)) {
                Some(Err(error)) if error.kind() != ErrorKind::NotFound => {
                    tracing::warn!("cannot mark a resumable upload as finished: {error}");
                    return false;
                }
                _ => drop(lock(&self.unwritten).remove(&id)),
            }
        }
        has_all
    }

    /// As `read`, with what came of an attempt whose request has ended.
    pub(crate) fn read_settled(&self, id: &UploadId) -> io::Result<Option<UploadRecord>> {
        let record = self.read(id)?;
        let has_attempt = record
            .as_ref()
            .is_some_and(|record| record.attempt.is_some());
        match has_attempt.then(|| self.locks.take_if_idle(id)).flatten() {
            Some(_lock) => Ok(self.load(id).unwrap_or(record)),
            None => Ok(record),
        }
    }

    /// Finds out what came of the attempt in a record whose request has ended, and saves that.
    pub(super) fn settle_own_attempt(
        &self,
        id: &UploadId,
        record: &mut UploadRecord,
    ) -> io::Result<()> {
        let Some(attempt) = record.attempt.take() else {
            return Ok(());
        };
        self.notes.check_decided(&attempt)?;
        let Some(receipt) = self.notes.find_receipt(&attempt)? else {
            return self.save(id, record);
        };
        let size = receipt.files.first().map(StoredFile::size);
        let length = record.length.or(size).unwrap_or(record.offset);
        record.finish(receipt, length, self.next_expiry());
        self.conclude(id, record)
    }
}
