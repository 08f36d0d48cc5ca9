//! Counts the requests that only the disk keeps from their commit, so that a group can wait for them.

use std::sync::Arc;
use std::time::Duration;

use parking_lot::{Condvar, Mutex};

#[derive(Default)]
pub(crate) struct Expected {
    count: Mutex<usize>,
    none_left: Condvar,
}

impl Expected {
    pub(crate) fn add(self: &Arc<Self>) -> ExpectedRequest {
        *self.count.lock() += 1;
        ExpectedRequest(Arc::clone(self))
    }

    /// Waits until there is none, for `most` at the longest.
    pub(super) fn wait(&self, most: Duration) {
        (self.none_left).wait_while_for(&mut self.count.lock(), |count| *count > 0, most);
    }
}

/// Counts until it is dropped.
pub(crate) struct ExpectedRequest(Arc<Expected>);

impl Drop for ExpectedRequest {
    fn drop(&mut self) {
        let mut count = self.0.count.lock();
        *count -= 1;
        if *count == 0 {
            self.0.none_left.notify_one();
        }
    }
}
