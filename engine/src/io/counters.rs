//! What a worker counts. Each worker writes its own set; any thread may read it.

use std::sync::atomic::{AtomicU64, Ordering::Relaxed};

/// A number that only one thread changes, so that counting needs no locked instruction.
#[derive(Debug, Default)]
pub(crate) struct Counter(AtomicU64);

impl Counter {
    pub(crate) fn add(&self, amount: usize) {
        self.0
            .store(self.get().wrapping_add(amount as u64), Relaxed);
    }

    pub(crate) fn sub(&self, amount: usize) {
        self.0
            .store(self.get().wrapping_sub(amount as u64), Relaxed);
    }

    pub(crate) fn get(&self) -> u64 {
        self.0.load(Relaxed)
    }

    /// Adds one until the result is dropped.
    pub(crate) fn count(&self) -> Counted<'_> {
        self.add(1);
        Counted(self)
    }
}

pub(crate) struct Counted<'a>(&'a Counter);

impl Drop for Counted<'_> {
    fn drop(&mut self) {
        self.0.sub(1);
    }
}

/// The public `Stats` documents each of these.
#[derive(Debug, Default)]
#[repr(align(128))]
pub(crate) struct Counters {
    pub(crate) read_fixed: Counter,
    pub(crate) read_plain: Counter,
    pub(crate) spliced: Counter,
    pub(crate) written_direct: Counter,
    pub(crate) written_cached: Counter,
    pub(crate) written_fixed: Counter,
    pub(crate) copied: Counter,
    pub(crate) moved: Counter,
    pub(crate) linked_syncs: Counter,
    pub(crate) thread_reads: Counter,
    pub(crate) write_groups: Counter,
    pub(crate) grouped_files: Counter,
    pub(crate) buffers_in_use: Counter,
    pub(crate) small_buffers_in_use: Counter,
    pub(crate) buffers_registered: Counter,
    pub(crate) budget_in_use: Counter,
    pub(crate) requests: Counter,
    pub(crate) uploads: Counter,
    /// Those that may still owe a reply's last bytes, or a GOAWAY.
    pub(crate) http2_connections: Counter,
}
