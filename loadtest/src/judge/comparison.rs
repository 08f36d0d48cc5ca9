//! A run beside an earlier one.

use serde::Serialize;

use super::metric::change;
use super::{Baseline, Metric};
use crate::figures::{Distribution, Figures};

/// Two runs against the same server seldom agree more closely.
const LEAST_CHANGE: f64 = 0.02;

#[derive(Serialize)]
pub(crate) struct Comparison {
    pub(crate) before: Baseline,
    pub(crate) same_load: bool,
    pub(crate) changes: Vec<Change>,
}

#[derive(Serialize)]
pub(crate) struct Change {
    pub(crate) metric: Metric,
    pub(crate) before: Option<f64>,
    pub(crate) after: Option<f64>,
    pub(crate) change: Option<f64>,
    /// Absent when either run lacks the figure.
    pub(crate) direction: Option<Direction>,
}

#[derive(Clone, Copy, PartialEq, Eq, Serialize)]
#[serde(rename_all = "snake_case")]
pub(crate) enum Direction {
    Better,
    Same,
    Worse,
}

impl Comparison {
    pub(crate) fn new(before: &Baseline, after: &Figures, same_load: bool) -> Self {
        let metrics = [Metric::Throughput, Metric::UploadRate, Metric::Mean]
            .into_iter()
            .chain(Distribution::PERCENTILES.map(Metric::Percentile))
            .chain([Metric::Max, Metric::FailureShare]);
        Self {
            before: before.clone(),
            same_load,
            changes: metrics
                .map(|metric| Change::new(metric, &before.figures, after))
                .collect(),
        }
    }
}

impl Change {
    fn new(metric: Metric, before: &Figures, after: &Figures) -> Self {
        let (before, after) = (metric.of(before), metric.of(after));
        let change = before
            .zip(after)
            .map(|(before, after)| change(before, after));
        let direction = change.map(|change| {
            if change.abs() < LEAST_CHANGE {
                Direction::Same
            } else if (change > 0.0) == metric.is_worse_when_higher() {
                Direction::Worse
            } else {
                Direction::Better
            }
        });
        Self {
            metric,
            before,
            after,
            change,
            direction,
        }
    }
}
