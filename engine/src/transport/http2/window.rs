//! How much a client may send ahead. It reads no clock.
//!
//! All streams of a connection have a window of one size, which grows when a stream's reader gets
//! through it in a few round trips. The connection's window covers all of them, so that a stream
//! which is held up leaves its neighbours theirs. Where the budget cannot bear that, the streams'
//! windows are cut to a share each.

use std::sync::Arc;
use std::time::Duration;

use crate::io::Memory;

/// What the protocol gives every connection, and the only part that is outside the budget.
const FIRST_CONNECTION: usize = 65_535;
pub(super) const FIRST_STREAM: usize = 2 << 20;
const LEAST_STREAM: usize = 16 << 10;
const MOST_STREAM: usize = 128 << 20;
const MOST_CONNECTION: usize = 1 << 30;
/// The server's own part in a round trip.
const TURNAROUND: Duration = Duration::from_millis(2);
/// The most that a reader waits to have: nearly a pool buffer.
const MOST_STEP: usize = (2 << 20) - (64 << 10);

pub(super) struct Windows {
    memory: Arc<Memory>,
    /// A stream's window as the link calls for it, and as the budget allows it.
    wanted: usize,
    stream: usize,
    /// It never shrinks, since a client cannot be made to give it back.
    connection: usize,
    pub(super) round_trip: Duration,
    /// Whether [`fit`](Self::fit) is due.
    pub(super) is_stale: bool,
}

/// A window's share of the budget. An inbox may take twice the memory of the payload in it.
fn cost(connection: usize) -> usize {
    2 * (connection - FIRST_CONNECTION)
}

impl Windows {
    pub(super) fn new(memory: &Arc<Memory>) -> Self {
        Self {
            memory: Arc::clone(memory),
            wanted: FIRST_STREAM,
            stream: FIRST_STREAM,
            connection: FIRST_CONNECTION,
            round_trip: Duration::ZERO,
            is_stale: false,
        }
    }

    pub(super) fn stream(&self) -> usize {
        self.stream
    }

    pub(super) fn connection(&self) -> usize {
        self.connection
    }

    /// The bytes that may gather for a reader without closing its window.
    pub(super) fn step(&self) -> usize {
        (self.stream / 4).min(MOST_STEP)
    }

    /// Whether others may need the budget that this connection has.
    pub(super) fn is_missed(&self) -> bool {
        self.connection > FIRST_CONNECTION && self.memory.sockets.is_scarce()
    }

    /// Says that a reader has taken half a window in `time`.
    pub(super) fn note_half(&mut self, time: Duration) {
        self.is_stale |= self.stream < self.wanted;
        if time < 2 * (self.round_trip + TURNAROUND) && self.stream == self.wanted {
            self.is_stale |= self.wanted < MOST_STREAM;
            self.wanted = (4 * self.wanted).min(MOST_STREAM);
        }
    }

    /// Says that a stream has ended, whose share the others may want.
    pub(super) fn note_end(&mut self) {
        self.is_stale |= self.stream < self.wanted;
    }

    /// Sizes the windows for the open `bodies`, of which each has its length if that is known.
    pub(super) fn fit(&mut self, bodies: impl Iterator<Item = Option<u64>>) {
        // A window is renewed only when a part of it is used up, so a short body gets twice its length.
        let need = |len: Option<u64>| {
            let most = self.wanted as u64;
            len.map_or(most, |len| len.saturating_mul(2).min(most)) as usize
        };
        let (count, needed) = bodies.fold((0, 0), |(count, sum), len| (count + 1, sum + need(len)));
        // Each client leaves most of what is free to those that come later.
        let budget = &self.memory.sockets;
        let size = needed.min(budget.free() / 16).min(MOST_CONNECTION);
        if size > self.connection && budget.try_draw(cost(size) - cost(self.connection), 0) {
            self.connection = size;
        }
        self.stream = match needed <= self.connection {
            true => self.wanted,
            false => {
                1 << (self.connection / count)
                    .clamp(LEAST_STREAM, self.wanted)
                    .ilog2()
            }
        };
        self.is_stale = false;
    }
}

impl Drop for Windows {
    fn drop(&mut self) {
        self.memory.sockets.settle(cost(self.connection), 0);
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn windows_grow_with_the_link_and_only_within_the_budget() {
        let memory = Arc::new(Memory::new(1 << 30, 1, 0));
        let mut windows = Windows::new(&memory);
        windows.round_trip = Duration::from_millis(100);
        windows.note_half(Duration::from_millis(500));
        windows.fit([None].into_iter());
        assert_eq!((windows.stream, windows.connection), (2 << 20, 2 << 20));
        windows.note_half(Duration::from_millis(100));
        windows.fit([None].into_iter());
        assert_eq!((windows.stream, windows.connection), (8 << 20, 8 << 20));

        windows.fit([None; 100].into_iter());
        assert!(memory.sockets.used() <= memory.sockets.total / 8);
        assert!(100 * windows.stream <= windows.connection);
        windows.note_end();
        assert!(windows.is_stale);
        windows.fit([None].into_iter());
        assert_eq!(windows.stream, 8 << 20);
        drop(windows);
        assert_eq!(memory.sockets.used(), 0);
    }
}
