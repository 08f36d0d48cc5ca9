//! The entries of `timeline` in the results.

use serde::Serialize;

use crate::run::timeline::{Sample, Stretch};

/// Rates over the stretch of time that ends at `seconds`.
#[derive(Serialize)]
pub(super) struct Interval {
    pub(super) seconds: f64,
    pub(super) sent_bytes_per_second: f64,
    pub(super) uploads_per_second: f64,
    pub(super) failures_per_second: f64,
    pub(super) latency_ms: Option<Latency>,
}

impl Interval {
    pub(super) fn between(from: &Sample, to: &Sample) -> Self {
        let rate = |count: u64| count as f64 / (to.at - from.at).as_secs_f64().max(1e-6);
        Self {
            seconds: to.at.as_secs_f64(),
            sent_bytes_per_second: rate(to.sent_bytes - from.sent_bytes),
            uploads_per_second: rate(to.succeeded - from.succeeded),
            failures_per_second: rate(to.failed - from.failed),
            latency_ms: None,
        }
    }
}

/// Of the uploads that succeeded within an interval.
#[derive(Clone, Copy, Serialize)]
pub(super) struct Latency {
    pub(super) p50: f64,
    pub(super) p99: f64,
    pub(super) max: f64,
}

/// `slowest_us` is the run's own maximum, which the coarser histograms here could round past.
pub(super) fn intervals(timeline: &[Stretch], slowest_us: u64) -> Vec<Interval> {
    let mut start = Sample::default();
    let interval = |Stretch { end, latencies }: &Stretch| {
        let micros = &latencies.micros;
        let ms = |quantile| micros.value_at_quantile(quantile).min(slowest_us) as f64 / 1000.0;
        Interval {
            latency_ms: (!micros.is_empty()).then(|| Latency {
                p50: ms(0.5),
                p99: ms(0.99),
                max: ms(1.0),
            }),
            ..Interval::between(&std::mem::replace(&mut start, *end), end)
        }
    };
    timeline.iter().map(interval).collect()
}
