//! The end of the journal up to which followers may read.
//!
//! It costs the committer one lock for each group, and a wake-up only if a follower has run dry.

use std::time::Duration;

use parking_lot::{Condvar, Mutex};

use super::segments::Position;

/// A follower that was woken lets this much gather, so a storm of commits wakes it seldom.
const BATCH_DELAY: Duration = Duration::from_millis(5);

pub(crate) struct PublishedEnd {
    end: Mutex<Position>,
    moved: Condvar,
}

impl PublishedEnd {
    pub(crate) fn new(end: Position) -> Self {
        Self {
            end: Mutex::new(end),
            moved: Condvar::new(),
        }
    }

    /// Every request before `end` must be in place, or have its reversal before `end` too.
    pub(crate) fn advance(&self, end: Position) {
        *self.end.lock() = end;
        self.moved.notify_all();
    }

    pub(crate) fn end(&self) -> Position {
        *self.end.lock()
    }

    /// The end, once there is an event after `seq` or `timeout` has passed.
    pub(crate) fn wait_beyond(&self, seq: u64, timeout: Duration) -> Position {
        let is_caught_up = |end: &mut Position| end.seq <= seq + 1;
        let wait = self
            .moved
            .wait_while_for(&mut self.end.lock(), is_caught_up, timeout);
        if !wait.timed_out() {
            std::thread::sleep(BATCH_DELAY.min(timeout));
        }
        self.end()
    }
}
