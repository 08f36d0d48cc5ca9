//! How a server divides the memory that it may use.
//!
//! A quarter goes to the workers' buffers, a quarter to sockets' receive buffers and HTTP/2's
//! windows beyond their first size, and an eighth to heads, fields and receipts. The rest is left
//! for connections, the page cache and the application.

use std::sync::atomic::{AtomicUsize, Ordering::Relaxed};

/// For small reads, and for chunked bodies that fill a buffer over several.
pub(crate) const SMALL_BUFFER_LEN: usize = 256 << 10;
const MAX_BUFFER_LEN: usize = 2 << 20;
const MAX_BUFFERS: usize = 20;
const MAX_SMALL_BUFFERS: usize = 512;
/// One to read into while another is written.
const MIN_BUFFERS: usize = 2;

#[derive(Debug)]
pub(crate) struct Memory {
    pub(crate) limit: usize,
    /// Each worker's buffers.
    pub(crate) buffer_len: usize,
    pub(crate) buffers: usize,
    pub(crate) small_buffers: usize,
    pub(crate) sockets: Budget,
    pub(crate) requests: Budget,
}

impl Memory {
    /// `one_worker` is what a single worker's requests must be able to have, however small `limit` is.
    pub(crate) fn new(limit: usize, workers: usize, one_worker: usize) -> Self {
        let share = limit / 4 / workers;
        let buffer_len = 1 << (share / 8).clamp(SMALL_BUFFER_LEN, MAX_BUFFER_LEN).ilog2();
        let buffers = (share / 2 / buffer_len).clamp(MIN_BUFFERS, MAX_BUFFERS);
        let rest = share.saturating_sub(buffers * buffer_len);
        Self {
            limit,
            buffer_len,
            buffers,
            small_buffers: (rest / SMALL_BUFFER_LEN).clamp(MIN_BUFFERS, MAX_SMALL_BUFFERS),
            sockets: Budget::new(limit / 4),
            requests: Budget::new(one_worker.max(limit / 8)),
        }
    }

    /// The most that one read can bring: two buffers.
    pub(crate) fn largest_read(&self) -> usize {
        2 * self.buffer_len
    }

    /// The bytes in all of one worker's buffers.
    pub(crate) fn pools(&self) -> usize {
        self.buffers * self.buffer_len + self.small_buffers * SMALL_BUFFER_LEN
    }
}

/// Bytes that all workers draw on.
#[derive(Debug)]
pub(crate) struct Budget {
    pub(crate) total: usize,
    used: AtomicUsize,
}

impl Budget {
    fn new(total: usize) -> Self {
        Self {
            total,
            used: AtomicUsize::new(0),
        }
    }

    pub(crate) fn used(&self) -> usize {
        self.used.load(Relaxed)
    }

    pub(crate) fn free(&self) -> usize {
        self.total.saturating_sub(self.used())
    }

    pub(crate) fn is_scarce(&self) -> bool {
        self.used() > self.total / 2
    }

    /// Draws `bytes`, if `reserve` are left after them.
    pub(crate) fn try_draw(&self, bytes: usize, reserve: usize) -> bool {
        let draw = |used: usize| (used + bytes + reserve <= self.total).then_some(used + bytes);
        self.used.fetch_update(Relaxed, Relaxed, draw).is_ok()
    }

    /// Changes a share, whether or not there is room.
    pub(crate) fn settle(&self, was: usize, is: usize) {
        if was != is {
            self.used.fetch_add(is.wrapping_sub(was), Relaxed);
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn buffers_take_at_most_a_quarter_of_the_limit_and_never_more_than_they_need() {
        for (mebibytes, workers) in [
            (64, 1),
            (256, 1),
            (256, 16),
            (256, 64),
            (512, 16),
            (4096, 8),
        ] {
            let memory = Memory::new(mebibytes << 20, workers, 0);
            assert!(memory.pools() * workers <= mebibytes << 18, "{memory:?}");
            assert!(memory.buffers >= 2 && memory.small_buffers >= 2);
        }
        let ample = Memory::new(64 << 30, 8, 0);
        assert_eq!(
            (ample.buffers, ample.buffer_len, ample.pools()),
            (20, 2 << 20, 168 << 20)
        );
    }
}
