//! Plans waits for a body's bytes, over either version of HTTP: how many to let gather before a read,
//! and for how long. It does no I/O and reads no clock.
//!
//! A wake-up, a read and a write each cost about the same whatever their size, so bytes wait until
//! there are many. That delays nothing where the length is known, since the wait is never for more
//! than the rest. Where it is not, the end has to be looked for.

use std::cell::Cell;
use std::sync::OnceLock;
use std::time::Duration;

use tokio::time::Instant;

/// What a slow client's bytes are gathered to, and the time over which a faster one's are.
const SLOW_STEP: usize = 1 << 20;
const STEP_TIME: Duration = Duration::from_millis(100);
/// What a new socket can take with room to spare.
const LEAST_STEP: usize = 32 << 10;
/// The longest that bytes go unread, so that progress is told every second.
pub(super) const MAX_DELAY: Duration = Duration::from_millis(900);
/// The longest that the end of a body, or bytes that someone is waiting for, go unseen.
pub(super) const PROMPT_DELAY: Duration = Duration::from_millis(36);
/// Fewer first bytes than this may be all that a client sends for long, and are read at once.
const MIN_SAMPLE: usize = 16 << 10;
/// A body that may end at any byte is read as it comes until it has brought this much.
const SHORT_BODY: u64 = 64 << 10;
/// Waits end at multiples of the longest of these that they can spare.
const TICKS_MS: [u64; 3] = [144, 48, 12];

/// Where the ticks are counted from.
static EPOCH: OnceLock<Instant> = OnceLock::new();

thread_local! {
    static STAGGER: Cell<f64> = const { Cell::new(0.0) };
}

/// What is known of the bytes that are to be waited for.
#[derive(Clone, Copy)]
pub(super) struct Outlook {
    /// The rest of the body, if its length is known.
    pub(super) remaining: Option<u64>,
    /// So many bytes are sure to come. It is `usize::MAX` if the body's end would end the wait.
    pub(super) certain: usize,
    /// The most that may gather.
    pub(super) room: usize,
    /// Whether the memory that bytes gather in is short.
    pub(super) is_scarce: bool,
}

pub(super) struct Planner {
    /// The share of its first long wait that this body takes. Clients that began together would
    /// otherwise all have the most waiting at the same moment.
    stagger: f64,
    began: Instant,
    last_read: Instant,
    /// In bytes a second; 0 until there has been a read.
    rate: f64,
    reads: u32,
    received: u64,
}

impl Planner {
    pub(super) fn new(now: Instant) -> Self {
        // Steps of the golden ratio spread any run of staggers evenly below 1.
        STAGGER.set((STAGGER.get() + 0.618_034).fract());
        Self {
            stagger: STAGGER.get(),
            began: now,
            last_read: now,
            rate: 0.0,
            reads: 0,
            received: 0,
        }
    }

    pub(super) fn note_read(&mut self, bytes: usize, now: Instant) {
        self.note_sample(bytes, now);
        (self.last_read, self.received) = (now, self.received + bytes as u64);
    }

    /// Takes a first rate from bytes that are left unread. False if there is one, or they are too few.
    pub(super) fn guess_rate(&mut self, queued: usize, now: Instant) -> bool {
        let is_first = self.reads == 0 && queued >= MIN_SAMPLE;
        if is_first {
            self.note_sample(queued, now);
        }
        is_first
    }

    fn note_sample(&mut self, bytes: usize, now: Instant) {
        let seconds = (now - self.last_read).as_secs_f64();
        // A burst after a pause is not a rate, so a long sample outweighs a short one.
        let weight = match self.reads {
            0 => 1.0,
            _ => (seconds / STEP_TIME.as_secs_f64()).clamp(0.25, 1.0),
        };
        self.reads = self.reads.saturating_add(1);
        self.rate += (bytes as f64 / seconds.max(1e-4) - self.rate) * weight;
    }

    /// The bytes expected in `time`.
    pub(super) fn bytes_in(&self, time: Duration) -> usize {
        (self.rate * time.as_secs_f64()) as usize
    }

    /// The bytes to wait for, and for how long, which is at most `longest`. `fit` is given the bytes
    /// that are worth waiting for and the client's rate, and says how many of them can gather.
    pub(super) fn plan(
        &self,
        outlook: Outlook,
        longest: Duration,
        now: Instant,
        fit: impl FnOnce(usize, f64) -> usize,
    ) -> (usize, Duration) {
        let step = self.step(outlook, longest).min(outlook.room).max(1);
        let is_certain = outlook.remaining.is_some()
            || outlook.certain > self.bytes_in(PROMPT_DELAY).min(step - 1);
        let (len, patience) = if is_certain {
            let len = fit(step.min(outlook.certain), self.rate);
            (len, self.patience(len))
        } else {
            let len = fit(step, self.rate);
            (len, self.patience_near_end(len, now))
        };
        (len, patience.min(longest))
    }

    /// The bytes worth waiting for. Each costs four in a receive buffer, so a client that is known
    /// to be slow, or unknown while memory is scarce, gets few.
    fn step(&self, outlook: Outlook, longest: Duration) -> usize {
        match outlook.remaining {
            _ if self.reads > 0 => (self.bytes_in(STEP_TIME).max(SLOW_STEP))
                .min(self.bytes_in(2 * longest))
                .max(LEAST_STEP),
            _ if outlook.is_scarce => LEAST_STEP,
            Some(len) if len < 3 * SLOW_STEP as u64 => len as usize,
            _ => SLOW_STEP,
        }
    }

    /// How long to wait for `len` bytes that are sure to come. A client that stops short, as between
    /// two bursts, is read soon after.
    fn patience(&self, len: usize) -> Duration {
        match self.time_for(4 * len) {
            Some(time) if time < MAX_DELAY => time.max(PROMPT_DELAY),
            Some(_) if self.reads == 1 => MAX_DELAY.mul_f64(self.stagger).max(PROMPT_DELAY),
            Some(_) => MAX_DELAY,
            None => PROMPT_DELAY,
        }
    }

    /// How long to wait for `len` bytes that may never come, since the body may end at any byte. Its
    /// client then waits this long for nothing, so it is a small share of the time taken so far.
    fn patience_near_end(&self, len: usize, now: Instant) -> Duration {
        let time = self.time_for(len).filter(|_| self.received >= SHORT_BODY);
        time.map_or(Duration::ZERO, |time| {
            time.min((now - self.began) / 4).min(PROMPT_DELAY)
        })
    }

    fn time_for(&self, len: usize) -> Option<Duration> {
        Duration::try_from_secs_f64(len as f64 / self.rate).ok()
    }

    /// Shortens a wait a little, so that those of many connections end in one wake-up.
    pub(super) fn align(&self, wait: Duration, now: Instant) -> Duration {
        let epoch = *EPOCH.get_or_init(|| now);
        let mut ticks = TICKS_MS.into_iter().map(Duration::from_millis);
        ticks.find(|&tick| wait >= 2 * tick).map_or(wait, |tick| {
            let beyond = (now - epoch + wait).as_nanos() % tick.as_nanos();
            wait - Duration::from_nanos(beyond as u64)
        })
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    const MS: Duration = Duration::from_millis(1);
    const CHUNKED: Outlook = Outlook {
        remaining: None,
        certain: 1,
        room: 4 << 20,
        is_scarce: false,
    };

    fn sized(len: usize) -> Outlook {
        Outlook {
            remaining: Some(len as u64),
            certain: len,
            ..CHUNKED
        }
    }

    /// The plan for a client that has sent `bytes` every 100 ms, `reads` times.
    fn plan(bytes: usize, reads: u32, outlook: Outlook) -> (usize, Duration) {
        let start = Instant::now();
        let mut planner = Planner::new(start);
        (1..=reads).for_each(|read| planner.note_read(bytes, start + read * 100 * MS));
        planner.plan(outlook, MAX_DELAY, start + reads * 100 * MS, |len, _| len)
    }

    #[test]
    fn no_rate_makes_progress_or_the_end_of_a_body_late() {
        for bytes in [1, 1000, 100_000, 100_000_000] {
            assert!(plan(bytes, 10, sized(1 << 30)).1 < 1000 * MS);
            assert_eq!(plan(bytes, 10, sized(5000)).0, 5000);
            let (len, patience) = plan(bytes, 10, CHUNKED);
            assert!(len == 1 || patience < 40 * MS);
        }
    }

    #[test]
    fn first_bytes_and_short_chunked_bodies_are_not_kept_waiting() {
        assert_eq!(plan(0, 0, sized(1 << 30)), (SLOW_STEP, PROMPT_DELAY));
        assert_eq!(plan(100, 10, CHUNKED).1, Duration::ZERO);
    }
}
