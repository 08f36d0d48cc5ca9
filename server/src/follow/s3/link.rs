//! Shares the way to the bucket among requests, and knows how long one may fairly take.
//!
//! Requests that run side by side slow each other down. So both the bytes that may be on their way
//! and each request's time follow the rate that has been seen.

use std::time::Duration;

use parking_lot::Mutex;
use tokio::sync::Notify;
use tokio::time::Instant;

use super::error::Error;

/// For an answer, beyond the time for the bytes.
pub(super) const BASE_TIMEOUT: Duration = Duration::from_secs(30);
/// How many times longer than expected the bytes may take.
const SLACK: f64 = 3.0;
/// Bytes a second: what is assumed at first, and the least that is ever expected.
const FIRST_RATE: f64 = (512 << 10) as f64;
const MIN_RATE: f64 = (32 << 10) as f64;
/// The bytes on their way are those of this many seconds, within these bounds.
const WINDOW_SECONDS: f64 = 4.0;
const WINDOW: std::ops::RangeInclusive<u64> = 4 << 20..=96 << 20;
/// A shorter body does not wait for room, and its time says nothing of the rate.
const SMALL: u64 = 256 << 10;

#[derive(Default)]
pub(super) struct Link {
    state: Mutex<Traffic>,
    /// Held by the request that is next.
    queue: tokio::sync::Mutex<()>,
    room: Notify,
}

struct Traffic {
    /// In bytes a second.
    rate: f64,
    in_flight: u64,
    large_in_flight: usize,
    /// All bytes that have arrived.
    delivered: u64,
}

/// A request's bytes, counted as on their way until it is dropped.
pub(super) struct Share<'a> {
    link: &'a Link,
    len: u64,
}

impl Default for Traffic {
    fn default() -> Self {
        Self {
            rate: FIRST_RATE,
            in_flight: 0,
            large_in_flight: 0,
            delivered: 0,
        }
    }
}

impl Link {
    /// Waits until there is room for `len` bytes. This also bounds the memory that bodies take.
    pub(super) async fn admit(&self, len: u64) -> Share<'_> {
        let _turn = match len < SMALL {
            true => None,
            false => Some(self.queue.lock().await),
        };
        while !self.try_admit(len) {
            self.room.notified().await;
        }
        Share { link: self, len }
    }

    fn try_admit(&self, len: u64) -> bool {
        let mut state = self.state.lock();
        let window = ((state.rate * WINDOW_SECONDS) as u64).clamp(*WINDOW.start(), *WINDOW.end());
        let fits = len < SMALL || state.large_in_flight == 0 || state.in_flight + len <= window;
        if fits {
            state.in_flight += len;
            state.large_in_flight += usize::from(len >= SMALL);
        }
        fits
    }
}

impl Share<'_> {
    /// Awaits the `request` that has these bytes, for as long as the link explains the wait.
    pub(super) async fn carry<T>(
        &self,
        request: impl Future<Output = Result<T, Error>>,
    ) -> Result<T, Error> {
        let (link, is_large) = (self.link, self.len >= SMALL);
        let (began, before) = (Instant::now(), link.state.lock().delivered);
        // Each timeout lowers the rate, which would lengthen the waits of all other requests. So
        // a request goes by the best rate that it has seen.
        let overdue = async {
            let (mut most_ahead, mut best_rate) = (0, MIN_RATE);
            loop {
                let for_bytes = {
                    let state = link.state.lock();
                    (most_ahead, best_rate) =
                        (state.in_flight.max(most_ahead), state.rate.max(best_rate));
                    Duration::from_secs_f64(SLACK * most_ahead as f64 / best_rate)
                };
                match (BASE_TIMEOUT + for_bytes).checked_sub(began.elapsed()) {
                    Some(left) if !left.is_zero() => {
                        tokio::time::sleep(left.min(Duration::from_secs(5))).await
                    }
                    _ => return most_ahead,
                }
            }
        };
        let answer = tokio::select! {
            biased;
            answer = request => answer?,
            most_ahead = overdue => {
                let waited = began.elapsed();
                // If a slow link is the cause, it has not carried `most_ahead` bytes in this time.
                if is_large {
                    let mut state = link.state.lock();
                    let bound = most_ahead as f64 / waited.as_secs_f64();
                    state.rate = state.rate.min(bound).max(MIN_RATE);
                }
                return Err(Error::timed_out(waited));
            }
        };
        let mut state = link.state.lock();
        state.delivered += self.len;
        if is_large {
            let seen = (state.delivered - before) as f64 / began.elapsed().as_secs_f64().max(0.001);
            state.rate = seen.max(state.rate / 2.0).max(MIN_RATE);
        }
        Ok(answer)
    }
}

impl Drop for Share<'_> {
    fn drop(&mut self) {
        let mut state = self.link.state.lock();
        state.in_flight -= self.len;
        state.large_in_flight -= usize::from(self.len >= SMALL);
        self.link.room.notify_one();
    }
}

#[cfg(test)]
mod tests {
    use std::sync::atomic::{AtomicU64, Ordering::Relaxed};

    use futures_util::future::join_all;

    use super::*;

    /// Sends 40 bodies over a wire that all share evenly. Gives the timeouts and the time taken.
    async fn drain(link: &Link, len: u64, bytes_per_second: u64) -> (u64, f64) {
        const STEP: u64 = 64 << 10;
        let (wire, timeouts) = (tokio::sync::Mutex::new(()), AtomicU64::new(0));
        let transmit = || async {
            for _ in 0..len / STEP {
                let _wire = wire.lock().await;
                tokio::time::sleep(Duration::from_secs_f64(
                    STEP as f64 / bytes_per_second as f64,
                ))
                .await;
            }
            Ok(())
        };
        let send = |_| async {
            while link.admit(len).await.carry(transmit()).await.is_err() {
                assert!(timeouts.fetch_add(1, Relaxed) < 200, "it does not drain");
            }
        };
        let began = Instant::now();
        join_all((0..40).map(send)).await;
        let least = (40 * len) as f64 / bytes_per_second as f64;
        (timeouts.into_inner(), began.elapsed().as_secs_f64() / least)
    }

    #[tokio::test(start_paused = true)]
    async fn a_slow_link_drains_at_its_rate() {
        for (len, rate) in [
            (2 << 20, 500_000),
            (8 << 20, 500_000),
            (2 << 20, 125_000),
            (192 << 10, 125_000),
        ] {
            let (timeouts, time) = drain(&Link::default(), len, rate).await;
            assert!(
                timeouts == 0 && time < 1.02,
                "{len} at {rate}: {timeouts}, {time}"
            );
        }
    }

    #[tokio::test(start_paused = true)]
    async fn a_link_that_is_very_slow_or_turns_slow_is_learned() {
        let link = Link::default();
        drain(&link, 8 << 20, 60_000_000).await;
        for rate in [500_000, 20_000] {
            let (_, time) = drain(&link, 8 << 20, rate).await;
            assert!(time < 1.25, "{rate}: {time}");
        }
    }

    #[tokio::test(start_paused = true)]
    async fn requests_that_hang_on_a_fast_link_are_all_given_up_soon() {
        let link = Link::default();
        drain(&link, 8 << 20, 60_000_000).await;
        let hang = |_| async {
            let never = std::future::pending::<Result<(), _>>();
            assert!(link.admit(8 << 20).await.carry(never).await.is_err());
        };
        let began = Instant::now();
        join_all((0..8).map(hang)).await;
        assert!(began.elapsed() < BASE_TIMEOUT + Duration::from_secs(5));
    }
}
