//! Makes sure that a finished upload gets exactly one journal line.
//!
//! The line and the upload's record cannot be written in one step. So the line names its upload,
//! and the finished record waits here until it is durable too. Until then the checkpoint stays
//! before the line, and after a crash recovery finds the line among all the others.

use std::collections::HashMap;
use std::io;
use std::sync::Arc;

use parking_lot::Mutex;

use super::{UploadId, UploadRecord};
use crate::Receipt;
use crate::store::journal::receipt::FinishedUpload;

/// The uploads whose records are behind the journal. `None` means that the upload's commit is
/// under way, or has failed and has yet to be taken back.
#[derive(Default)]
pub(crate) struct Finishes(Mutex<HashMap<UploadId, Option<UploadRecord>>>);

impl Finishes {
    pub(super) fn begin(
        self: &Arc<Self>,
        id: &UploadId,
        record: UploadRecord,
        size: u64,
    ) -> Finishing {
        self.0.lock().insert(id.clone(), None);
        Finishing {
            all: Arc::clone(self),
            id: id.clone(),
            record: Some(Box::new(record)),
            size,
        }
    }

    pub(in crate::store) fn insert(&self, id: UploadId, record: UploadRecord) {
        self.0.lock().insert(id, Some(record));
    }

    pub(super) fn record(&self, id: &UploadId) -> Option<UploadRecord> {
        self.0.lock().get(id).cloned().flatten()
    }

    pub(super) fn check_decided(&self, id: &UploadId) -> io::Result<()> {
        match self.0.lock().get(id) {
            Some(None) => Err(io::Error::other(
                "an earlier attempt to finish the upload is still being undone",
            )),
            _ => Ok(()),
        }
    }

    /// The uploads that have been committed.
    pub(super) fn ids(&self) -> Vec<UploadId> {
        let all = self.0.lock();
        let committed = all.iter().filter(|(_, record)| record.is_some());
        committed.map(|(id, _)| id.clone()).collect()
    }

    /// Says that the upload's record needs the journal no longer.
    pub(super) fn forget(&self, id: &UploadId) {
        self.0.lock().remove(id);
    }

    /// The number of the oldest event that a record still needs, or else the highest of all numbers.
    pub(in crate::store) fn first_needed(&self) -> u64 {
        let all = self.0.lock();
        let receipts = all
            .values()
            .filter_map(|record| record.as_ref()?.receipt.as_ref());
        receipts.map(Receipt::seq).min().unwrap_or(u64::MAX)
    }
}

/// Travels with an upload's commit. It is dropped once a failed commit has been taken back.
pub(crate) struct Finishing {
    all: Arc<Finishes>,
    id: UploadId,
    record: Option<Box<UploadRecord>>,
    size: u64,
}

impl Finishing {
    pub(in crate::store) fn for_line(&self) -> FinishedUpload {
        FinishedUpload {
            id: self.id.digest(),
            size: self.size,
        }
    }

    pub(in crate::store) fn note_stored(mut self, receipt: &Receipt) {
        if let Some(mut record) = self.record.take() {
            record.finish(receipt.clone(), self.size);
            self.all.insert(self.id.clone(), *record);
        }
    }
}

impl Drop for Finishing {
    fn drop(&mut self) {
        if self.record.is_some() {
            self.all.forget(&self.id);
        }
    }
}
