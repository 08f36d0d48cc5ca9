//! Spreads long uploads evenly over the workers.
//!
//! The kernel picks a listener by a hash of the addresses, so a few connections often share one
//! worker while others idle. A connection whose head announces a large body therefore moves to the
//! worker with the fewest such bodies, before any of the body is read. An HTTP/2 connection can move
//! only before its first request, and goes to the worker with the fewest of its kind.

use std::sync::Arc;
use std::sync::atomic::{AtomicUsize, Ordering::Relaxed};

use crate::http::Head;

const LONG_UPLOAD: u64 = 4 << 20;

/// A count for each worker.
type WorkerLoads = Arc<[AtomicUsize]>;

pub(crate) struct Balance {
    long_uploads: WorkerLoads,
    http2_connections: WorkerLoads,
}

impl Balance {
    pub(crate) fn new(workers: usize) -> Self {
        let loads = || (0..workers).map(|_| AtomicUsize::new(0)).collect();
        Self {
            long_uploads: loads(),
            http2_connections: loads(),
        }
    }

    /// `None` if the upload is not long, or there is no choice.
    pub(super) fn book_upload(&self, own: usize, head: &Head) -> Option<Booking> {
        let is_long = head
            .framing
            .remaining()
            .is_none_or(|len| len >= LONG_UPLOAD);
        is_long.then(|| book(&self.long_uploads, own)).flatten()
    }

    pub(super) fn book_http2(&self, own: usize) -> Option<Booking> {
        book(&self.http2_connections, own)
    }
}

/// Books the least busy worker, which is `own` unless another is less busy.
fn book(loads: &WorkerLoads, own: usize) -> Option<Booking> {
    while loads.len() > 1 {
        let seen = loads.iter().map(|load| load.load(Relaxed)).enumerate();
        let (worker, load) = seen.min_by_key(|&(worker, load)| (load, worker != own))?;
        if loads[worker]
            .compare_exchange(load, load + 1, Relaxed, Relaxed)
            .is_ok()
        {
            return Some(Booking {
                loads: Arc::clone(loads),
                worker,
            });
        }
    }
    None
}

/// Counts on a worker until it is dropped.
pub(super) struct Booking {
    loads: WorkerLoads,
    pub(super) worker: usize,
}

impl Drop for Booking {
    fn drop(&mut self) {
        self.loads[self.worker].fetch_sub(1, Relaxed);
    }
}
