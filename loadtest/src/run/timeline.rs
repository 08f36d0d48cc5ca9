//! The course of a run, in memory that does not grow with its length.

use std::time::Duration;

use hdrhistogram::Histogram;

const MAX_STRETCHES: usize = 400;
/// Good to 1%, which is enough for a plot and keeps a histogram to some tens of KiB.
const SIGNIFICANT_DIGITS: u8 = 2;

/// Totals at one moment.
#[derive(Clone, Copy, Default)]
pub(crate) struct Sample {
    pub(crate) at: Duration,
    pub(crate) sent_bytes: u64,
    pub(crate) succeeded: u64,
    pub(crate) failed: u64,
}

/// Those of the uploads that succeeded in some stretch of time. They are kept as a histogram
/// because stretches get merged, and percentiles can't be.
pub(crate) struct Latencies {
    pub(crate) micros: Histogram<u64>,
}

impl Default for Latencies {
    fn default() -> Self {
        Self {
            micros: Histogram::new(SIGNIFICANT_DIGITS).expect("two digits are allowed"),
        }
    }
}

impl Latencies {
    pub(crate) fn record(&mut self, latency: Duration) {
        self.micros += latency.as_micros() as u64;
    }
}

/// The time since the stretch before.
pub(crate) struct Stretch {
    pub(crate) end: Sample,
    pub(crate) latencies: Latencies,
}

impl Stretch {
    fn joined_to(mut self, earlier: Option<Self>) -> Self {
        if let Some(earlier) = earlier {
            self.latencies.micros += earlier.latencies.micros;
        }
        self
    }
}

/// Stretches of even length, which doubles whenever there would be too many.
#[derive(Default)]
pub(crate) struct Timeline {
    stretches: Vec<Stretch>,
    /// The next stretch, while it is short of that length.
    growing: Option<Stretch>,
    offered: u64,
    doublings: u32,
}

impl Timeline {
    pub(crate) fn offer(&mut self, stretch: Stretch) {
        self.offered += 1;
        let stretch = stretch.joined_to(self.growing.take());
        if self.offered.trailing_zeros() >= self.doublings {
            self.stretches.push(stretch);
        } else {
            self.growing = Some(stretch);
        }
        if self.stretches.len() == MAX_STRETCHES {
            let mut halves = std::mem::take(&mut self.stretches).into_iter();
            while let (earlier, Some(later)) = (halves.next(), halves.next()) {
                self.stretches.push(later.joined_to(earlier));
            }
            self.doublings += 1;
        }
    }

    /// The last stretch joins the one before, since a sliver of time gives a wild rate.
    pub(crate) fn finish(mut self, last: Stretch) -> Vec<Stretch> {
        let last = last.joined_to(self.growing).joined_to(self.stretches.pop());
        self.stretches.push(last);
        self.stretches
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_long_timeline_stays_short_and_even_and_loses_no_latency() {
        let stretch = |succeeded| {
            let mut latencies = Latencies::default();
            latencies.record(Duration::from_micros(succeeded));
            let end = Sample {
                succeeded,
                ..Sample::default()
            };
            Stretch { end, latencies }
        };
        let mut timeline = Timeline::default();
        (1..10_000).for_each(|succeeded| timeline.offer(stretch(succeeded)));
        let stretches = timeline.finish(stretch(10_000));
        let ends: Vec<u64> = stretches.iter().map(|kept| kept.end.succeeded).collect();
        assert_eq!(
            ends,
            (32..9984).step_by(32).chain([10_000]).collect::<Vec<_>>()
        );
        let mut counted = 0;
        for Stretch { end, latencies } in &stretches {
            let micros = &latencies.micros;
            counted += micros.len();
            assert_eq!(counted, end.succeeded);
            assert!(micros.equivalent(micros.max(), end.succeeded));
        }
    }
}
