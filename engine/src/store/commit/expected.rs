//! How many requests have all their bytes, and will reach the committer once those are on disk.

use std::sync::Arc;
use std::sync::atomic::{AtomicUsize, Ordering::Relaxed};

#[derive(Default)]
pub(crate) struct ExpectedCommits(AtomicUsize);

impl ExpectedCommits {
    pub(crate) fn add(self: &Arc<Self>) -> Expected {
        self.0.fetch_add(1, Relaxed);
        Expected(Arc::clone(self))
    }

    pub(super) fn any(&self) -> bool {
        self.0.load(Relaxed) > 0
    }
}

/// Counts a request until it is dropped.
pub(crate) struct Expected(Arc<ExpectedCommits>);

impl Drop for Expected {
    fn drop(&mut self) {
        self.0.0.fetch_sub(1, Relaxed);
    }
}
