//! How much of a body to let gather before a read, and for how long. It reads no clock.
//!
//! A wake-up, a read and a write each cost about the same whatever their size, so bytes wait in the
//! socket until there are many. That delays nothing where the length is known, since the wait is
//! never for more than the rest. Where it is not, the end has to be looked for.

use std::time::Duration;

use tokio::time::Instant;

/// What a slow client's bytes are gathered to, and the time over which a faster one's are.
pub(super) const SLOW_STEP: usize = 1 << 20;
const STEP_TIME: Duration = Duration::from_millis(100);
/// What a new socket can take with room to spare.
const LEAST_STEP: usize = 32 << 10;
/// The longest that bytes go unread, so that progress is told every second.
pub(super) const MAX_DELAY: Duration = Duration::from_millis(900);
/// The longest that the end of a body, or bytes that someone is waiting for, go unseen.
pub(super) const PROMPT_DELAY: Duration = Duration::from_millis(36);
/// Fewer first bytes than this may be all that a client sends for long, and are read at once.
const MIN_SAMPLE: usize = 16 << 10;
/// A chunked body is read as it comes until it has brought this much.
const SHORT_BODY: u64 = 64 << 10;

pub(super) struct Cadence {
    began: Instant,
    last_read: Instant,
    /// In bytes a second; 0 until there has been a read.
    rate: f64,
    reads: u32,
    /// The share of its first long wait that this body takes. Clients that began together would
    /// otherwise all have the most waiting at the same moment.
    stagger: f64,
}

impl Cadence {
    pub(super) fn new(now: Instant, stagger: f64) -> Self {
        Self {
            began: now,
            last_read: now,
            rate: 0.0,
            reads: 0,
            stagger,
        }
    }

    pub(super) fn note_read(&mut self, bytes: usize, now: Instant) {
        let seconds = (now - std::mem::replace(&mut self.last_read, now)).as_secs_f64();
        let rate = bytes as f64 / seconds.max(1e-4);
        // A burst after a pause is not a rate, so a long sample outweighs a short one.
        let weight = if self.rate == 0.0 {
            1.0
        } else {
            (seconds / STEP_TIME.as_secs_f64()).clamp(0.25, 1.0)
        };
        self.reads = self.reads.saturating_add(1);
        self.rate += (rate - self.rate) * weight;
    }

    /// Takes a first rate from bytes that are left unread. False if there is one, or they are too few.
    pub(super) fn guess_rate(&mut self, queued: usize, now: Instant) -> bool {
        let is_first = self.reads == 0 && queued >= MIN_SAMPLE;
        if is_first {
            let last_read = self.last_read;
            self.note_read(queued, now);
            self.last_read = last_read;
        }
        is_first
    }

    /// The bytes expected in `time`.
    pub(super) fn bytes_in(&self, time: Duration) -> usize {
        (self.rate * time.as_secs_f64()) as usize
    }

    /// The bytes worth waiting for, of the `remaining` ones. Each costs four in the receive buffer,
    /// so a client that is known to be slow, or unknown while buffers are scarce, gets few.
    pub(super) fn step(&self, remaining: Option<u64>, is_scarce: bool) -> usize {
        match remaining {
            _ if self.reads > 0 => self
                .bytes_in(STEP_TIME)
                .max(SLOW_STEP.min(2 * self.bytes_in(MAX_DELAY)))
                .max(LEAST_STEP),
            _ if is_scarce => LEAST_STEP,
            Some(len) if len < 3 * SLOW_STEP as u64 => len as usize,
            _ => SLOW_STEP,
        }
    }

    /// How long to wait for `len` bytes that are sure to come. A client that stops short, as between
    /// two bursts, is read soon after.
    pub(super) fn patience(&self, len: usize) -> Duration {
        match self.time_for(4 * len) {
            Some(time) if time < MAX_DELAY => time.max(PROMPT_DELAY),
            Some(_) if self.reads == 1 => MAX_DELAY.mul_f64(self.stagger).max(PROMPT_DELAY),
            Some(_) => MAX_DELAY,
            None => PROMPT_DELAY,
        }
    }

    /// How long to wait for `len` bytes that may never come, since the body may end at any byte. Its
    /// client then waits this long for nothing, so it is a small share of the time taken so far.
    pub(super) fn patience_for_chunks(&self, len: usize, received: u64, now: Instant) -> Duration {
        let time = self.time_for(len).filter(|_| received >= SHORT_BODY);
        time.map_or(Duration::ZERO, |time| {
            time.min((now - self.began) / 4).min(PROMPT_DELAY)
        })
    }

    fn time_for(&self, len: usize) -> Option<Duration> {
        Duration::try_from_secs_f64(len as f64 / self.rate).ok()
    }
}

/// The most bytes that may wait in a receive buffer of `size` without slowing a link that has
/// `in_flight` on their way.
///
/// At least half of the buffer is window. If the window closed short of the mark, both ends would
/// wait for timers. And where the link can fill the window, each waiting byte is one less in flight.
pub(super) fn highest_mark(size: usize, in_flight: usize) -> usize {
    (size / 2)
        .saturating_sub(3 * in_flight)
        .clamp(size / 64, size / 4)
}

#[cfg(test)]
mod tests {
    use super::*;

    const MS: Duration = Duration::from_millis(1);

    /// A client that has sent `bytes` every 100 ms for a second.
    fn steady(bytes: usize) -> (Cadence, Instant) {
        let start = Instant::now();
        let mut cadence = Cadence::new(start, 0.5);
        (1..=10).for_each(|turn| cadence.note_read(bytes, start + turn * 100 * MS));
        (cadence, start + 1000 * MS)
    }

    #[test]
    fn no_rate_makes_progress_or_the_end_of_a_chunked_body_late() {
        for bytes in [1, 1000, 100_000, 100_000_000] {
            let (cadence, now) = steady(bytes);
            assert!(cadence.patience(cadence.step(None, false)) < 1000 * MS);
            assert!(cadence.patience_for_chunks(cadence.step(None, false), 1 << 30, now) < 40 * MS);
        }
    }

    #[test]
    fn first_bytes_and_short_chunked_bodies_are_not_kept_waiting() {
        assert_eq!(
            Cadence::new(Instant::now(), 0.5).patience(SLOW_STEP),
            PROMPT_DELAY
        );
        let (cadence, now) = steady(100);
        assert_eq!(
            cadence.patience_for_chunks(SLOW_STEP, 1000, now),
            Duration::ZERO
        );
    }

    #[test]
    fn the_mark_stays_far_below_the_window_and_yields_to_a_long_link() {
        assert_eq!(highest_mark(1 << 20, 0), 256 << 10);
        assert_eq!(highest_mark(6 << 20, 3 << 20), 96 << 10);
    }
}
