//! Reads and changes the uploads' records and data files, in an order that survives a crash.

use std::collections::{HashMap, HashSet};
use std::io::{self, ErrorKind};
use std::os::unix::fs::MetadataExt;
use std::sync::atomic::AtomicBool;
use std::sync::{Arc, Mutex, MutexGuard};
use std::time::{Duration, SystemTime};

use super::finishing::Notes;
use super::locks::{Lock, Locks};
use super::record::{self, UploadId, UploadRecord};
use crate::checksum::Hashers;
use crate::io::{Area, File, Identity, Persistence};
use crate::store::commit::undecided::UndecidedRequests;
use crate::store::durability::Durability;
use crate::store::layout::Layout;
use crate::store::mutex::lock;

/// Unfinished checksums are kept for this many uploads. The others are read again when they finish.
const MAX_KEPT_HASHERS: usize = 4096;

pub(crate) struct Uploads {
    pub(super) layout: Arc<Layout>,
    pub(crate) area: Arc<Area>,
    pub(super) notes: Notes,
    pub(super) locks: Arc<Locks>,
    /// Checksums of the first so many bytes.
    hashers: Mutex<HashMap<UploadId, (u64, Hashers)>>,
    /// Uploads whose last save failed, so that the record to be read may not be the durable one.
    failed_saves: Mutex<HashSet<UploadId>>,
    /// The records of uploads that have been committed, until their files say so too.
    pub(super) unwritten: Mutex<HashMap<UploadId, UploadRecord>>,
    pub(super) durability: Durability,
    pub(crate) expiry: Duration,
    /// Whether every record has been looked at since the start, so that no attempt from before it
    /// needs the journal any more.
    pub(in crate::store) is_swept: AtomicBool,
}

impl Uploads {
    /// Must follow the store's recovery.
    pub(in crate::store) fn open(
        layout: &Arc<Layout>,
        undecided: &Arc<UndecidedRequests>,
        durability: Durability,
        expiry: Duration,
    ) -> io::Result<Self> {
        layout.resumable.sync()?;
        let uploads = Self {
            layout: Arc::clone(layout),
            area: Arc::clone(&layout.resumable),
            notes: Notes::new(layout, undecided),
            locks: Arc::default(),
            hashers: Mutex::default(),
            failed_saves: Mutex::default(),
            unwritten: Mutex::default(),
            durability,
            expiry,
            is_swept: AtomicBool::new(false),
        };
        uploads.settle_all()?;
        Ok(uploads)
    }

    pub(crate) fn node(&self) -> &str {
        &self.layout.node
    }

    /// How far bytes must be taken before a record may count them.
    pub(crate) fn persistence(&self) -> Persistence {
        match self.durability.syncs() {
            true => Persistence::Synced,
            false => Persistence::Cached,
        }
    }

    /// Waits for the upload's lock, and asks its holder to give it up.
    pub(crate) async fn lock(&self, id: &UploadId) -> Lock {
        self.locks.take(id).await
    }

    /// The record as it is, which may have expired.
    pub(crate) fn read(&self, id: &UploadId) -> io::Result<Option<UploadRecord>> {
        if let Some(record) = lock(&self.unwritten).get(id) {
            return Ok(Some(record.clone()));
        }
        // Only a power cut with sync off leaves a record that cannot be read.
        Ok(self
            .area
            .read(&id.record_name())?
            .and_then(|json| UploadRecord::parse(&json)))
    }

    /// The record, with any attempt to commit it accounted for. `None` if it is gone or has expired.
    pub(crate) fn load(&self, id: &UploadId) -> io::Result<Option<UploadRecord>> {
        self.settle(id)?;
        let mut record = self.read(id)?;
        if let Some(record) = &mut record {
            self.settle_own_attempt(id, record)?;
        }
        let save_failed = self.failed_saves().contains(id);
        match &record {
            Some(record) if record.has_expired() => return self.remove(id).map(|()| None),
            // Written anew, since a second sync could succeed without doing the first one's work.
            Some(record) if save_failed => self.save(id, record)?,
            _ => {}
        }
        Ok(record)
    }

    /// Must come before the commit of the upload's `length` bytes by the request with this id.
    pub(crate) fn note_attempt(
        &self,
        id: &UploadId,
        request: String,
        length: u64,
    ) -> io::Result<()> {
        self.notes
            .write(id, request, length, self.durability.syncs())
    }

    /// Saves the record of an upload that has been committed, and lets go of its data.
    pub(crate) fn conclude(&self, id: &UploadId, record: &UploadRecord) -> io::Result<()> {
        self.save(id, record)?;
        self.remove_leftovers(id)
    }

    /// Deals with the upload's note, if it has one.
    fn settle(&self, id: &UploadId) -> io::Result<()> {
        let Some(note) = self.notes.read(id)? else {
            return Ok(());
        };
        if let (Ok(note), Some(mut record)) = (note, self.read(id)?) {
            self.notes.check_decided(&note.attempt)?;
            if let Some(receipt) = record.receipt.take().map_or_else(
                || self.notes.find_receipt(&note.attempt),
                |receipt| Ok(Some(receipt)),
            )? {
                record.finish(receipt, note.length, self.next_expiry());
                return self.conclude(id, &record);
            }
        }
        self.notes.remove(id.as_str())
    }

    /// At start, while the lines that notes speak of are sure to be in the journal still.
    fn settle_all(&self) -> io::Result<()> {
        for name in self.notes.names()? {
            match name.to_str().and_then(UploadId::parse) {
                // One upload must not keep the store shut, nor must a full disk. The next request for
                // the upload tries again.
                Some(id) => {
                    if let Err(error) = self.settle(&id) {
                        tracing::warn!(
                            "cannot tell whether a resumable upload was stored: {error}"
                        );
                    }
                }
                None => self.notes.remove(name)?,
            }
        }
        Ok(())
    }

    fn failed_saves(&self) -> MutexGuard<'_, HashSet<UploadId>> {
        lock(&self.failed_saves)
    }

    pub(crate) fn next_expiry(&self) -> u64 {
        record::unix_millis(SystemTime::now())
            .saturating_add(self.expiry.as_millis().try_into().unwrap_or(u64::MAX))
    }

    pub(crate) fn save(&self, id: &UploadId, record: &UploadRecord) -> io::Result<()> {
        self.layout.check_address()?;
        let json = serde_json::to_vec(record)?;
        let name = id.record_name();
        let saved = self.area.write_whole(&name, &json, self.durability.syncs());
        match saved {
            Ok(()) => self.failed_saves().remove(id),
            Err(_) => self.failed_saves().insert(id.clone()),
        };
        saved
    }

    /// Opens the data file to go on at `offset`, and cuts off what an earlier writer left beyond it.
    pub(crate) fn open_data(&self, id: &UploadId, offset: u64) -> io::Result<File> {
        let name = id.data_name();
        let file = match self.area.open().and_then(|dir| dir.open_to_write(&name)) {
            Err(error) if error.kind() == ErrorKind::NotFound && offset == 0 => {
                let file = self.area.add(|dir| dir.create(&name))?;
                // The name must be on disk before a record speaks of its bytes.
                if self.durability.syncs() {
                    self.area.sync()?;
                }
                file
            }
            other => other?,
        };
        let found = file.as_std().metadata()?;
        match found.len() {
            len if len < offset => {
                return Err(io::Error::new(
                    ErrorKind::NotFound,
                    "the upload's data is shorter than its offset",
                ));
            }
            _ if found.nlink() > 1 => return self.unshare(id, offset),
            len if len > offset => {
                file.truncate(offset)?;
                // The file may be committed next, with no write whose sync would cover this.
                if self.durability.syncs() {
                    file.sync()?;
                }
            }
            _ => {}
        }
        Ok(file)
    }

    /// Replaces the data file with a copy of its first `len` bytes. Its other name may be that of a
    /// published file, or of one that recovery set aside, and those must never change.
    fn unshare(&self, id: &UploadId, len: u64) -> io::Result<File> {
        let (dir, name) = (self.area.open()?, id.data_name());
        dir.replace(&name, |copy| self.copy_data(id, 0, len, copy, 0), true)?;
        dir.open_to_write(&name)
    }

    /// Fails if the file that bytes were written to is no longer the upload's data. A record that
    /// counted them would give another file's bytes for them.
    pub(crate) fn check_data(&self, id: &UploadId, written: Identity) -> io::Result<()> {
        let (dir, name) = (self.area.open()?, id.data_name());
        if dir.identity_at(&name)? != written {
            return Err(dir.replaced(&name));
        }
        Ok(())
    }

    pub(crate) fn read_data(&self, id: &UploadId, offset: u64, len: usize) -> io::Result<Vec<u8>> {
        let mut bytes = vec![0; len];
        if len > 0 {
            self.area
                .open()?
                .open_to_read(&id.data_name())?
                .read_at(&mut bytes, offset)?;
        }
        Ok(bytes)
    }

    /// Copies `len` bytes at `offset` of the upload `from` to `target` at `at`, inside the kernel,
    /// and without copying at all where the file system can share blocks.
    pub(crate) fn copy_data(
        &self,
        from: &UploadId,
        offset: u64,
        len: u64,
        target: &File,
        at: u64,
    ) -> io::Result<()> {
        use io::{Read, Seek, SeekFrom};
        let (mut source, mut target) = (
            self.area
                .open()?
                .open_to_read(&from.data_name())?
                .into_std(),
            target.as_std(),
        );
        source.seek(SeekFrom::Start(offset))?;
        target.seek(SeekFrom::Start(at))?;
        if io::copy(&mut source.take(len), &mut target)? < len {
            return Err(io::Error::new(
                ErrorKind::NotFound,
                "a partial upload's data is shorter than its length",
            ));
        }
        Ok(())
    }

    pub(crate) fn remove_data(&self, id: &UploadId) -> io::Result<()> {
        self.take_hashers(id, 0);
        self.area.remove(id.data_name())
    }

    /// The record goes first, and durably, so that the upload cannot come back without its bytes.
    pub(crate) fn remove(&self, id: &UploadId) -> io::Result<()> {
        self.layout.check_address()?;
        self.area.remove(id.record_name())?;
        lock(&self.unwritten).remove(id);
        if self.durability.syncs() {
            self.area.sync()?;
        }
        self.remove_leftovers(id)
    }

    pub(super) fn remove_leftovers(&self, id: &UploadId) -> io::Result<()> {
        self.area.remove(id.record_name() + ".new")?;
        self.area.remove(id.data_name() + ".new")?;
        self.failed_saves().remove(id);
        self.notes.remove(id.as_str())?;
        self.remove_data(id)
    }

    /// The checksums of the first `offset` bytes, if they were kept.
    pub(crate) fn take_hashers(&self, id: &UploadId, offset: u64) -> Option<Hashers> {
        let kept = lock(&self.hashers).remove(id);
        kept.filter(|(hashed, _)| *hashed == offset)
            .map(|(_, hashers)| hashers)
    }

    pub(crate) fn keep_hashers(&self, id: &UploadId, offset: u64, hashers: Hashers) {
        let mut kept = lock(&self.hashers);
        if !hashers.is_empty() && kept.len() < MAX_KEPT_HASHERS {
            kept.insert(id.clone(), (offset, hashers));
        }
    }
}
