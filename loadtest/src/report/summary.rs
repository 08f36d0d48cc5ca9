//! A run's figures. Their names are the keys of `--json`, which programs rely on.

use hdrhistogram::Histogram;
use serde::Serialize;

use super::interval::{Interval, intervals};
use crate::failure::Failure;
use crate::plan::Plan;
use crate::tally::{Failures, Finished};

const GIB: f64 = (1u64 << 30) as f64;
/// Past this share of its threads' time, the sender may be what limits the rate.
const SATURATED: f64 = 0.9;

#[derive(Serialize)]
pub(crate) struct Summary {
    pub(super) url: String,
    pub(super) load: String,
    pub(super) command: String,
    pub(super) started_at: String,
    pub(super) seconds: f64,
    pub(super) interrupted: bool,
    pub(super) succeeded: u64,
    pub(super) failed: u64,
    pub(super) aborted: u64,
    /// File bytes of the uploads that succeeded.
    pub(super) bytes: u64,
    gib_per_second: f64,
    pub(super) uploads_per_second: f64,
    pub(super) latency_ms: Option<Distribution>,
    pub(super) reply_wait_ms: Option<Distribution>,
    pub(super) failures: Vec<Cause>,
    pub(super) verify: Option<Verification>,
    pub(super) client_cpu_seconds: f64,
    client_threads: usize,
    pub(super) timeline: Vec<Interval>,
}

#[derive(Serialize)]
pub(super) struct Distribution {
    min: f64,
    mean: f64,
    p50: f64,
    p90: f64,
    p99: f64,
    p999: f64,
    max: f64,
    /// Milliseconds by number of nines: 1 is the 90th percentile, 2 the 99th.
    #[serde(skip)]
    pub(super) curve: Vec<(f64, f64)>,
}

impl Distribution {
    pub(super) const COLUMNS: [&str; 7] = ["min", "mean", "p50", "p90", "p99", "p99.9", "max"];

    fn of(micros: &Histogram<u64>) -> Option<Self> {
        let ms = |quantile| micros.value_at_quantile(quantile) as f64 / 1000.0;
        let most_nines = (micros.len() as f64).log10().ceil().max(1.0);
        let nines = (0..=120).map(|step| most_nines * f64::from(step) / 120.0);
        (!micros.is_empty()).then(|| Self {
            min: ms(0.0),
            mean: micros.mean() / 1000.0,
            p50: ms(0.5),
            p90: ms(0.9),
            p99: ms(0.99),
            p999: ms(0.999),
            max: ms(1.0),
            curve: nines
                .map(|nines| (nines, ms(1.0 - 0.1f64.powf(nines))))
                .collect(),
        })
    }

    pub(super) fn columns(&self) -> [f64; 7] {
        [
            self.min, self.mean, self.p50, self.p90, self.p99, self.p999, self.max,
        ]
    }
}

#[derive(Serialize)]
pub(super) struct Cause {
    pub(super) cause: String,
    pub(super) count: u64,
    pub(super) example: String,
}

/// The commonest first.
fn causes(plan: &Plan, failures: &Failures) -> Vec<Cause> {
    let cause = |(cause, (count, example)): (&String, &(u64, String))| Cause {
        cause: cause.clone(),
        count: *count,
        example: match &plan.credentials {
            Some(credentials) => credentials.redact(example),
            None => example.clone(),
        },
    };
    let mut causes: Vec<Cause> = failures.0.iter().map(cause).collect();
    causes.sort_by_key(|cause| std::cmp::Reverse(cause.count));
    causes
}

#[derive(Serialize)]
pub(crate) struct Verification {
    pub(super) files: u64,
    pub(super) intact: u64,
    failures: Vec<Cause>,
}

impl Verification {
    pub(crate) fn new(plan: &Plan, files: u64, faults: Vec<Failure>) -> Self {
        let mut failures = Failures::default();
        for fault in faults {
            failures.add(fault, 1);
        }
        Self {
            files,
            intact: files - failures.total(),
            failures: causes(plan, &failures),
        }
    }
}

impl Summary {
    pub(crate) fn new(plan: &Plan, finished: &Finished, verify: Option<Verification>) -> Self {
        let tally = &finished.tally;
        let seconds = finished.elapsed.as_secs_f64();
        Self {
            url: plan.target.shown(),
            load: plan.describe(),
            command: plan.command.clone(),
            started_at: humantime::format_rfc3339_seconds(finished.started_at).to_string(),
            seconds,
            interrupted: finished.interrupted,
            succeeded: tally.succeeded(),
            failed: tally.failures.total(),
            aborted: tally.aborted,
            bytes: tally.file_bytes,
            gib_per_second: tally.file_bytes as f64 / GIB / seconds,
            uploads_per_second: tally.succeeded() as f64 / seconds,
            latency_ms: Distribution::of(&tally.latency_us),
            reply_wait_ms: Distribution::of(&tally.reply_wait_us),
            failures: causes(plan, &tally.failures),
            verify,
            client_cpu_seconds: finished.cpu.as_secs_f64(),
            client_threads: plan.threads,
            timeline: intervals(&finished.timeline, tally.latency_us.max()),
        }
    }

    pub(crate) fn passed(&self) -> bool {
        self.causes().next().is_none()
    }

    /// Those of uploads, then those of the check.
    pub(super) fn causes(&self) -> impl Iterator<Item = &Cause> {
        self.failures
            .iter()
            .chain(self.verify.iter().flat_map(|verify| &verify.failures))
    }

    pub(super) fn distributions(&self) -> impl Iterator<Item = (&'static str, &Distribution)> {
        let named = [
            ("Whole upload", &self.latency_ms),
            ("Last byte to reply", &self.reply_wait_ms),
        ];
        named
            .into_iter()
            .filter_map(|(name, times)| Some((name, times.as_ref()?)))
    }

    /// What a reader should know before trusting the figures.
    pub(super) fn caveats(&self) -> impl Iterator<Item = &'static str> {
        let is_saturated = self.seconds > 0.2
            && self.client_cpu_seconds > SATURATED * self.seconds * self.client_threads as f64;
        let caveats = [
            self.interrupted
                .then_some("Interrupted: uploads in flight are not counted."),
            is_saturated.then_some(
                "forebay-load was busy all the time, so the server may be faster than this.",
            ),
        ];
        caveats.into_iter().flatten()
    }
}
