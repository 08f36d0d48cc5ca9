//! What has happened so far in a run. It grows with the run only by the files kept to verify.

use std::collections::BTreeMap;
use std::time::{Duration, SystemTime};

use hdrhistogram::Histogram;

use super::accepted::Accepted;
use super::timeline::{Latencies, Stretch};
use super::upload::{Stop, Success};
use crate::failure::Failure;
use crate::figures::{Distribution, Figures, GIB};
use crate::load::Load;

const SIGNIFICANT_DIGITS: u8 = 3;

/// A run that has ended.
pub(crate) struct Finished {
    pub(crate) tally: Tally<'static>,
    pub(crate) timeline: Vec<Stretch>,
    pub(crate) load: Load,
    pub(crate) started_at: SystemTime,
    pub(crate) elapsed: Duration,
    pub(crate) cpu: Duration,
    pub(crate) interrupted: bool,
}

impl Finished {
    pub(crate) fn figures(&self) -> Figures {
        let tally = &self.tally;
        let seconds = self.elapsed.as_secs_f64();
        Figures {
            seconds,
            succeeded: tally.succeeded(),
            failed: tally.failures.total(),
            aborted: tally.aborted,
            bytes: tally.file_bytes,
            gib_per_second: tally.file_bytes as f64 / GIB / seconds,
            uploads_per_second: tally.succeeded() as f64 / seconds,
            latency_ms: Distribution::of(&tally.latency_us),
        }
    }
}

/// Failures by cause: how many, and the first one's example.
#[derive(Default)]
pub(crate) struct Failures(pub(crate) BTreeMap<String, (u64, String)>);

impl Failures {
    pub(crate) fn add(&mut self, failure: Failure, count: u64) {
        if count > 0 {
            self.0
                .entry(failure.cause)
                .or_insert((0, failure.example))
                .0 += count;
        }
    }

    pub(crate) fn total(&self) -> u64 {
        self.0.values().map(|(count, _)| count).sum()
    }
}

pub(crate) struct Tally<'a> {
    pub(crate) aborted: u64,
    pub(crate) failures: Failures,
    /// These four are of successes only: a quick refusal is not a quick upload.
    pub(crate) file_bytes: u64,
    pub(crate) latency_us: Histogram<u64>,
    pub(crate) reply_wait_us: Histogram<u64>,
    /// The sum of the time that they waited for a connection after they were due.
    pub(crate) queued: Duration,
    /// Since the timeline last took them.
    pub(crate) recent: Latencies,
    pub(crate) to_verify: Vec<Accepted<'a>>,
}

impl<'a> Tally<'a> {
    pub(crate) fn new() -> Self {
        let histogram = || Histogram::new(SIGNIFICANT_DIGITS).expect("three digits are allowed");
        Self {
            aborted: 0,
            failures: Failures::default(),
            file_bytes: 0,
            latency_us: histogram(),
            reply_wait_us: histogram(),
            queued: Duration::ZERO,
            recent: Latencies::default(),
            to_verify: Vec::new(),
        }
    }

    pub(crate) fn succeeded(&self) -> u64 {
        self.latency_us.len()
    }

    pub(crate) fn ended(&self) -> u64 {
        self.succeeded() + self.aborted + self.failures.total()
    }

    pub(crate) fn record(
        &mut self,
        outcome: Result<Success<'a>, Stop>,
        latency: Duration,
        queued: Duration,
    ) {
        match outcome {
            Ok(success) => {
                self.file_bytes += success.file_bytes;
                self.latency_us += latency.as_micros() as u64;
                self.queued = self.queued.saturating_add(queued);
                self.recent.record(latency);
                self.reply_wait_us += success.wait.as_micros() as u64;
                self.to_verify.extend(success.files);
            }
            Err(Stop::Aborted) => self.aborted += 1,
            Err(Stop::Failed(failure)) => self.failures.add(failure, 1),
        }
    }
}
