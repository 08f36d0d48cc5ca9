//! Reads and writes the uploads' records, in an order that survives a crash.
//!
//! A change is appended to the record's file as a line, which takes one sync. The file is written
//! anew when it has grown long, and whenever its earlier lines cannot be trusted or must not stay.

use std::collections::{HashMap, VecDeque};
use std::io::{self, ErrorKind};
use std::sync::Arc;
use std::time::{Duration, SystemTime};

use parking_lot::Mutex;

use super::locks::{Lock, Locks};
use super::record::unix_millis;
use super::{Finishes, Finishing, UploadId, UploadRecord};
use crate::checksum::Hashers;
use crate::io::{Area, File, read_attribute};
use crate::store::durability::Durability;
use crate::store::durability::names::Names;
use crate::store::layout::Layout;

const NAME_ATTRIBUTE: &str = "user.forebay.name";
/// A longer file is written anew, since each of the upload's requests reads all of it.
const MAX_FILE_LEN: u64 = 16 << 10;
/// Beyond this many, all are forgotten, which costs each of those uploads one more write.
const MAX_KNOWN: usize = 1 << 15;
/// So many of the newest uploads have their records in memory, if those are as short as most.
const MAX_UNTOUCHED: usize = 256;
const MAX_UNTOUCHED_LEN: usize = 4 << 10;
/// For more finished records than this, one sync of the file system is cheaper than one for each.
const MAX_SINGLE_SYNCS: usize = 16;

/// When a new upload's record must be durable.
#[derive(Clone, Copy)]
pub(crate) enum Creation {
    /// At once, since its offset is about to be reported.
    Durable,
    /// No later than the line of the request that is to bring all of it.
    BeforeLine,
}

/// What this process knows of an unfinished upload's record. Of any other, the page cache may show lines
/// that will never reach the disk, after a kill or a failed sync.
#[derive(Clone, Copy, PartialEq)]
enum Standing {
    /// No write of it has failed, so a line can be appended, and one sync makes all of it durable.
    Sound,
    /// It is durable too, so its offset can be reported.
    Synced,
}

pub(crate) struct Uploads {
    layout: Arc<Layout>,
    pub(crate) area: Arc<Area>,
    pub(in crate::store) finishes: Arc<Finishes>,
    pub(super) locks: Arc<Locks>,
    /// Checksums of the first so many bytes.
    pub(super) hashers: Mutex<HashMap<UploadId, (u64, Hashers)>>,
    known: Mutex<HashMap<UploadId, Standing>>,
    /// Records that have not changed since their creation. Most get their first bytes a moment later.
    untouched: Mutex<VecDeque<(UploadId, UploadRecord)>>,
    pub(super) durability: Durability,
    pub(super) expiry: Duration,
}

impl Uploads {
    pub(in crate::store) fn new(
        layout: &Arc<Layout>,
        durability: Durability,
        expiry: Duration,
    ) -> Self {
        Self {
            layout: Arc::clone(layout),
            area: Arc::clone(&layout.resumable),
            finishes: Arc::default(),
            locks: Arc::default(),
            hashers: Mutex::default(),
            known: Mutex::default(),
            untouched: Mutex::default(),
            durability,
            expiry,
        }
    }

    pub(crate) fn node(&self) -> &str {
        &self.layout.node
    }

    pub(crate) fn next_expiry(&self) -> u64 {
        let expiry = self.expiry.as_millis().try_into().unwrap_or(u64::MAX);
        unix_millis(SystemTime::now()).saturating_add(expiry)
    }

    /// Waits for the upload's lock, and asks its holder to give it up.
    pub(crate) async fn lock(&self, id: &UploadId) -> Lock {
        self.locks.take(id).await
    }

    /// As `load`, for a new upload whose record is in memory. It does not block.
    pub(crate) fn find_untouched(&self, id: &UploadId) -> Option<UploadRecord> {
        let untouched = self.untouched.lock();
        let (_, record) = untouched.iter().rfind(|(own, _)| own == id)?;
        (!record.has_expired()).then(|| record.clone())
    }

    fn touch(&self, id: &UploadId) {
        self.untouched.lock().retain(|(own, _)| own != id);
    }

    /// Gives the guard that the commit of an upload of `size` bytes must carry.
    pub(crate) fn begin_finishing(
        &self,
        id: &UploadId,
        record: UploadRecord,
        size: u64,
    ) -> Finishing {
        self.touch(id);
        self.finishes.begin(id, record, size)
    }

    /// The record as it is, which may have expired. It needs no lock.
    pub(crate) fn read(&self, id: &UploadId) -> io::Result<Option<UploadRecord>> {
        match self.finishes.record(id) {
            None => UploadRecord::read(&self.area, id),
            finished => Ok(finished),
        }
    }

    /// The record, with an offset that may be reported. `None` if it is gone or has expired.
    pub(crate) fn load(&self, id: &UploadId) -> io::Result<Option<UploadRecord>> {
        self.finishes.check_decided(id)?;
        let record = self.read(id)?;
        match &record {
            Some(record) if record.has_expired() => return self.remove(id).map(|()| None),
            Some(record) if record.receipt.is_none() && !self.is_synced(id) => {
                self.save(id, record)?
            }
            // The sweeper cannot write this record while requests keep its lock.
            Some(record) if self.finishes.record(id).is_some() => drop(self.save(id, record)),
            _ => {}
        }
        Ok(record)
    }

    pub(crate) fn create(
        &self,
        id: &UploadId,
        record: UploadRecord,
        creation: Creation,
    ) -> io::Result<()> {
        self.layout.check_address()?;
        let file = self.area.add(|dir| dir.create(&id.record_name()))?;
        self.write_name(&file, &id.record_name());
        let json = serde_json::to_vec(&record)?;
        file.write_at(&json, 0)?;
        match creation {
            Creation::BeforeLine => {
                let is_synced = self.durability.secure_beside_line(&file, &self.area)?;
                self.note(
                    id,
                    if is_synced {
                        Standing::Synced
                    } else {
                        Standing::Sound
                    },
                );
                return Ok(());
            }
            Creation::Durable => self.durability.secure_new(&file, &self.area)?,
        }
        self.note(id, Standing::Synced);
        if json.len() <= MAX_UNTOUCHED_LEN {
            let mut untouched = self.untouched.lock();
            if untouched.len() == MAX_UNTOUCHED {
                untouched.pop_front();
            }
            untouched.push_back((id.clone(), record));
        }
        Ok(())
    }

    /// Makes `record` durable. The bytes that it counts must have been synced.
    pub(crate) fn save(&self, id: &UploadId, record: &UploadRecord) -> io::Result<()> {
        self.layout.check_address()?;
        self.touch(id);
        // After a failed sync, a second one could succeed without doing the first one's work.
        let is_sound = self.known.lock().remove(id).is_some();
        if let Some(file) = self.write(id, record, is_sound)? {
            self.sync(&file)?;
        }
        match record.receipt {
            Some(_) => self.finishes.forget(id),
            None => self.note(id, Standing::Synced),
        }
        Ok(())
    }

    /// Gives the file if the record has been appended to it, and has yet to be synced.
    fn write(
        &self,
        id: &UploadId,
        record: &UploadRecord,
        may_append: bool,
    ) -> io::Result<Option<File>> {
        let (name, json) = (id.record_name(), serde_json::to_vec(record)?);
        if may_append && !record.must_rewrite {
            let file = self.area.open()?.open_to_write(&name)?;
            // The line breaks at both ends keep it apart from whatever a crash leaves.
            let (stat, line) = (file.stat()?, [b"\n", &json[..], b"\n"].concat());
            let (len, block) = (stat.st_size as u64, (stat.st_blksize as u64).max(1));
            // Where names can tear, a power cut can also show another record's lines in a new block.
            let is_exposed =
                self.names().are_guarded() && len + line.len() as u64 > len.next_multiple_of(block);
            if len < MAX_FILE_LEN && !is_exposed {
                file.write_at(&line, len)?;
                return Ok(Some(file));
            }
        }
        let fill = |file: &File| {
            self.write_name(file, &name);
            file.write_at(&json, 0)
        };
        let syncs = self.durability.syncs();
        (self.names().replace_in(&self.area, &name, fill, syncs)).map(|()| None)
    }

    pub(super) fn names(&self) -> &Names {
        &self.layout.names
    }

    /// Where a power cut can take a file's name, has it remember that for [`read_name`], if it can.
    pub(super) fn write_name(&self, file: &File, name: &str) {
        if self.names().are_guarded() {
            let _ = file.set_attribute(NAME_ATTRIBUTE, name.as_bytes());
        }
    }

    fn is_synced(&self, id: &UploadId) -> bool {
        self.known.lock().get(id) == Some(&Standing::Synced)
    }

    fn note(&self, id: &UploadId, standing: Standing) {
        let mut known = self.known.lock();
        if known.len() >= MAX_KNOWN {
            known.clear();
        }
        known.insert(id.clone(), standing);
    }

    /// Makes the records of finished uploads durable, all with one sync if they are many. Those that
    /// are in use or cannot be written are left for the next call.
    pub(in crate::store) fn write_finished(&self) {
        let ids = self.finishes.ids();
        let syncs = self.durability.syncs() && !ids.is_empty();
        let syncs_each = syncs && ids.len() <= MAX_SINGLE_SYNCS;
        let write = |id: &UploadId| {
            let (Some(_lock), Some(record)) =
                (self.locks.take_if_idle(id), self.finishes.record(id))
            else {
                return Ok(false);
            };
            self.known.lock().remove(id);
            match self.write(id, &record, true) {
                Ok(Some(file)) if syncs_each => file.sync().map(|()| true),
                Err(error) if error.kind() != ErrorKind::NotFound => Err(error),
                _ => Ok(true),
            }
        };
        let (mut written, mut failure) = (Vec::new(), None);
        for id in ids {
            match write(&id) {
                Ok(is_written) => written.extend(is_written.then_some(id)),
                Err(error) => failure = Some(error),
            }
        }
        let synced = match (syncs, syncs_each) {
            (false, _) => Ok(()),
            (true, true) => self.area.sync(),
            (true, false) => self.area.open().and_then(|dir| dir.sync_file_system()),
        };
        match synced {
            Ok(()) => written.iter().for_each(|id| self.finishes.forget(id)),
            Err(error) => failure = Some(error),
        }
        if let Some(error) = failure {
            tracing::warn!("cannot mark a resumable upload as finished for now: {error}");
        }
    }

    /// The record goes first, and durably, so that the upload cannot come back without its bytes.
    pub(crate) fn remove(&self, id: &UploadId) -> io::Result<()> {
        self.layout.check_address()?;
        self.touch(id);
        self.known.lock().remove(id);
        self.names().remove(&self.area, &id.record_name())?;
        if self.durability.syncs() {
            self.area.sync()?;
        }
        self.finishes.forget(id);
        self.remove_leftovers(id)
    }

    /// Removes all of an upload but its record.
    pub(super) fn remove_leftovers(&self, id: &UploadId) -> io::Result<()> {
        self.names()
            .remove(&self.area, &(id.record_name() + ".new"))?;
        self.names()
            .remove(&self.area, &(id.data_name() + ".new"))?;
        self.remove_data(id)
    }

    pub(crate) fn remove_data(&self, id: &UploadId) -> io::Result<()> {
        self.hashers.lock().remove(id);
        self.names().remove(&self.area, &id.data_name())
    }
}

/// What a file remembers of its name in `resumable/`: a record that name, and data their
/// [mark](UploadId::data_mark).
pub(in crate::store) fn read_name(file: File) -> Option<String> {
    String::from_utf8(read_attribute(file, NAME_ATTRIBUTE).ok()??).ok()
}
