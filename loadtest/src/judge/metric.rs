//! One number of a run: how to read it, show it, and tell which way is worse.

use std::fmt;

use serde::{Serialize, Serializer};

use crate::figures::Figures;
use crate::units::{show_bytes, show_ms, show_number, show_share};

#[derive(Debug, Clone, Copy, PartialEq)]
pub(crate) enum Metric {
    /// Bytes a second.
    Throughput,
    UploadRate,
    /// These three are latency, in milliseconds.
    Mean,
    Percentile(f64),
    Max,
    FailureCount,
    /// Of the uploads that were not aborted on purpose, from 0 to 1.
    FailureShare,
}

impl Metric {
    pub(crate) fn of(self, figures: &Figures) -> Option<f64> {
        let latency = figures.latency_ms.as_ref();
        let failed = figures.failed as f64;
        let tried = figures.succeeded as f64 + failed;
        match self {
            Self::Throughput => Some(figures.bytes_per_second()),
            Self::UploadRate => Some(figures.uploads_per_second),
            Self::Mean => Some(latency?.mean),
            Self::Percentile(percent) => latency?.percentile(percent),
            Self::Max => Some(latency?.max),
            Self::FailureCount => Some(failed),
            Self::FailureShare => (tried > 0.0).then(|| failed / tried),
        }
    }

    pub(crate) fn is_worse_when_higher(self) -> bool {
        !matches!(self, Self::Throughput | Self::UploadRate)
    }

    pub(crate) fn is_of_failures(self) -> bool {
        matches!(self, Self::FailureCount | Self::FailureShare)
    }

    pub(crate) fn show(self, value: Option<f64>) -> String {
        let Some(value) = value else {
            return "none".into();
        };
        match self {
            Self::Throughput => show_bytes(value) + "/s",
            Self::UploadRate => show_number(value) + "/s",
            Self::Mean | Self::Percentile(_) | Self::Max => show_ms(value),
            Self::FailureCount => value.to_string(),
            Self::FailureShare => show_share(value),
        }
    }
}

/// As a share of `before`. A rise from zero is infinite, which JSON gives as null.
pub(super) fn change(before: f64, after: f64) -> f64 {
    if before == after {
        0.0
    } else {
        (after - before) / before
    }
}

impl fmt::Display for Metric {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str(match self {
            Self::Throughput => "throughput",
            Self::UploadRate => "uploads",
            Self::Mean => "mean",
            Self::Percentile(percent) => return write!(f, "p{percent}"),
            Self::Max => "max",
            Self::FailureCount | Self::FailureShare => "failures",
        })
    }
}

impl Serialize for Metric {
    fn serialize<S: Serializer>(&self, serializer: S) -> Result<S::Ok, S::Error> {
        serializer.collect_str(self)
    }
}
