//! Spreads long uploads evenly over the workers.
//!
//! The kernel picks a listener by a hash of the addresses, so a few connections often share one
//! worker while others idle. A connection whose head announces a large body therefore moves to the
//! worker with the fewest such bodies, before any of the body is read.

use std::sync::Arc;
use std::sync::atomic::{AtomicUsize, Ordering::Relaxed};

use crate::http::Head;

const LONG_UPLOAD: u64 = 4 << 20;

/// The long uploads on each worker.
pub(super) struct Balance {
    workers: Vec<AtomicUsize>,
}

impl Balance {
    pub(super) fn new(workers: usize) -> Arc<Self> {
        let workers = (0..workers).map(|_| AtomicUsize::new(0)).collect();
        Arc::new(Self { workers })
    }

    /// Books a long upload on the least busy worker, which is `own` unless another is less busy.
    pub(super) fn book(self: &Arc<Self>, own: usize, head: &Head) -> Option<Booking> {
        if self.workers.len() == 1
            || head
                .framing
                .remaining()
                .is_some_and(|len| len < LONG_UPLOAD)
        {
            return None;
        }
        loop {
            let loads = self
                .workers
                .iter()
                .map(|load| load.load(Relaxed))
                .enumerate();
            let (worker, load) = loads.min_by_key(|&(worker, load)| (load, worker != own))?;
            if self.workers[worker]
                .compare_exchange(load, load + 1, Relaxed, Relaxed)
                .is_ok()
            {
                return Some(Booking {
                    balance: Arc::clone(self),
                    worker,
                });
            }
        }
    }
}

/// Counts as one long upload on a worker until it is dropped.
pub(super) struct Booking {
    balance: Arc<Balance>,
    pub(super) worker: usize,
}

impl Drop for Booking {
    fn drop(&mut self) {
        self.balance.workers[self.worker].fetch_sub(1, Relaxed);
    }
}
