//! Shares one connection's bandwidth among its streams, in the order that they ask.

use std::cell::Cell;
use std::time::{Duration, Instant};

use crate::wire::client::{LONGEST_PAUSE_SECONDS, PACE_BYTES, SHORTEST_PAUSE_SECONDS};

pub(super) struct Pace {
    bytes_per_second: f64,
    portion_bytes: u64,
    /// When all that has been booked may have been sent.
    booked_until: Cell<Instant>,
}

impl Pace {
    pub(super) fn new(bytes_per_second: u64, streams: usize) -> Self {
        let rate = bytes_per_second as f64;
        // A stream's pause lasts while every other has its portion.
        let most = rate * LONGEST_PAUSE_SECONDS / streams as f64;
        let portion = most
            .min(PACE_BYTES as f64)
            .max(rate * SHORTEST_PAUSE_SECONDS);
        Self {
            bytes_per_second: rate,
            portion_bytes: (portion as u64).max(1),
            booked_until: Cell::new(Instant::now()),
        }
    }

    /// Books up to `wanted` bytes, and gives their number and when they may go. Time that the
    /// connection left unused counts only from when the request `began`.
    pub(super) fn book(&self, wanted: u64, began: Instant) -> (u64, Instant) {
        let bytes = wanted.min(self.portion_bytes);
        let time = Duration::from_secs_f64(bytes as f64 / self.bytes_per_second);
        let due = self.booked_until.get().max(began) + time;
        self.booked_until.set(due);
        (bytes, due)
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn streams_queue_for_the_bandwidth_and_idle_time_is_not_saved_up() {
        let pace = Pace::new(1000, 2);
        let began = Instant::now();
        let after = |ms| began + Duration::from_millis(ms);
        assert_eq!(pace.book(9000, began), (125, after(125)));
        assert_eq!(pace.book(9000, began), (125, after(250)));
        assert_eq!(pace.book(125, after(5000)), (125, after(5125)));
    }
}
