//! What became of shipped events' files, for the followers that come after the shipper.

use std::collections::BTreeMap;

use bytes::Bytes;
use forebay_engine::{Receipt, StorePath};
use serde::{Deserialize, Serialize};

use crate::follow::mirror::metadata::Stamp;
use crate::follow::s3::Key;
use crate::follow::subscription::json;

const MAX_REMEMBERED_FILES: usize = 16_384;

#[derive(Clone, Copy, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "snake_case")]
pub(crate) enum Reason {
    /// A later event replaced or deleted it first.
    Superseded,
    /// It was moved out of `files/`.
    Missing,
    /// It no longer has the size in its receipt.
    Changed,
    /// The bucket would not take it, and it has been set aside.
    Refused,
    /// Its key would clash with another path's, so it is at its spare key.
    NameClash,
    /// A rival upload has its path, so it is kept under another.
    Conflict,
}

impl Reason {
    pub(crate) const NAMES: [&str; 6] = [
        "superseded",
        "missing",
        "changed",
        "refused",
        "name_clash",
        "conflict",
    ];
}

#[derive(Clone, Serialize, Deserialize)]
pub(crate) struct Unshipped {
    pub(crate) path: StorePath,
    pub(crate) reason: Reason,
    /// The path that it has in place of its own.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub(crate) kept_as: Option<StorePath>,
    /// Where the bucket has it.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub(crate) key: Option<Key>,
}

impl Unshipped {
    pub(crate) fn new(path: &StorePath, reason: Reason) -> Self {
        Self {
            path: path.clone(),
            reason,
            kept_as: None,
            key: None,
        }
    }
}

/// The journal's line, with `unshipped` if there are such files.
pub(crate) fn marked_receipt(event: &Receipt, unshipped: &[Unshipped]) -> Bytes {
    #[derive(Serialize)]
    struct Marked<'a> {
        #[serde(flatten)]
        event: &'a Receipt,
        #[serde(skip_serializing_if = "<[_]>::is_empty")]
        unshipped: &'a [Unshipped],
    }
    json(&Marked { event, unshipped }).into()
}

pub(crate) fn read_marks(receipt: &[u8]) -> Option<Vec<Unshipped>> {
    #[derive(Deserialize)]
    struct Marks {
        #[serde(default)]
        unshipped: Vec<Unshipped>,
    }
    let marks = serde_json::from_slice(receipt).ok();
    marks.map(|marks: Marks| marks.unshipped)
}

/// Remembers the latest marks, which spares other followers a request for each receipt.
pub(crate) struct Ledger {
    /// Of this event and those before it, only the bucket knows.
    forgotten: u64,
    marks: BTreeMap<u64, Vec<Unshipped>>,
    files: usize,
    /// The files that this process has sent and the spool has yet to free, by event and index.
    sent: BTreeMap<(u64, usize), Stamp>,
}

impl Ledger {
    pub(crate) fn after(seq: u64) -> Self {
        Self {
            forgotten: seq,
            marks: BTreeMap::new(),
            files: 0,
            sent: BTreeMap::new(),
        }
    }

    pub(crate) fn record(&mut self, seq: u64, unshipped: Vec<Unshipped>) {
        if unshipped.is_empty() {
            return;
        }
        self.files += unshipped.len();
        self.marks.insert(seq, unshipped);
        while self.files > MAX_REMEMBERED_FILES
            && let Some((oldest, unshipped)) = self.marks.pop_first()
        {
            self.files -= unshipped.len();
            self.forgotten = self.forgotten.max(oldest);
        }
    }

    pub(crate) fn note_sent(&mut self, seq: u64, index: usize, stamp: Stamp) {
        self.sent.insert((seq, index), stamp);
        if self.sent.len() > MAX_REMEMBERED_FILES {
            self.sent.pop_first();
        }
    }

    pub(crate) fn take_sent(&mut self, seq: u64, index: usize) -> Option<Stamp> {
        self.sent.remove(&(seq, index))
    }

    /// For an event that has been shipped.
    pub(crate) fn recall(&self, seq: u64) -> Option<Vec<Unshipped>> {
        (seq > self.forgotten).then(|| self.marks.get(&seq).cloned().unwrap_or_default())
    }
}
