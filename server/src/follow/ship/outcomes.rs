//! What became of shipped events' files, for the followers that come after the shipper.

use std::collections::BTreeMap;

use crate::follow::mirror::{Stamp, Unshipped};

const MAX_REMEMBERED_FILES: usize = 16_384;

/// Remembers the latest, which spares the webhook and the spool their requests to the bucket.
#[derive(Default)]
pub(crate) struct Outcomes {
    /// Of this event and those before it, only the bucket knows.
    forgotten: u64,
    marks: BTreeMap<u64, Vec<Unshipped>>,
    /// How many marks those are.
    files: usize,
    /// The files that this process has sent and the spool has yet to free, by event and index.
    sent: BTreeMap<(u64, usize), Stamp>,
}

impl Outcomes {
    pub(crate) fn after(seq: u64) -> Self {
        Self {
            forgotten: seq,
            ..Self::default()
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

    /// The stamp of a file that this process has sent. It is given once.
    pub(crate) fn take_sent(&mut self, seq: u64, index: usize) -> Option<Stamp> {
        self.sent.remove(&(seq, index))
    }

    /// The marks of an event that has been shipped, if they are remembered.
    pub(crate) fn recall(&self, seq: u64) -> Option<Vec<Unshipped>> {
        (seq > self.forgotten).then(|| self.marks.get(&seq).cloned().unwrap_or_default())
    }
}
