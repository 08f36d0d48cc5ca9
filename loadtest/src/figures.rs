//! The figures that runs are judged by. They are also read back from the JSON of earlier runs, so
//! every key here must be one that all releases have written.

use hdrhistogram::Histogram;
use serde::{Deserialize, Serialize};

pub(crate) const GIB: f64 = (1u64 << 30) as f64;

#[derive(Clone, Serialize, Deserialize)]
pub(crate) struct Figures {
    pub(crate) seconds: f64,
    pub(crate) succeeded: u64,
    pub(crate) failed: u64,
    pub(crate) aborted: u64,
    /// File bytes of the uploads that succeeded.
    pub(crate) bytes: u64,
    pub(crate) gib_per_second: f64,
    pub(crate) uploads_per_second: f64,
    pub(crate) latency_ms: Option<Distribution>,
}

impl Figures {
    pub(crate) fn bytes_per_second(&self) -> f64 {
        self.gib_per_second * GIB
    }
}

/// Times in milliseconds.
#[derive(Clone, Serialize, Deserialize)]
pub(crate) struct Distribution {
    min: f64,
    pub(crate) mean: f64,
    p50: f64,
    p90: f64,
    p99: f64,
    p999: f64,
    pub(crate) max: f64,
    /// Absent when read from JSON.
    #[serde(skip)]
    micros: Option<Histogram<u64>>,
}

fn ms_at(micros: &Histogram<u64>, quantile: f64) -> f64 {
    micros.value_at_quantile(quantile) as f64 / 1000.0
}

impl Distribution {
    pub(crate) const COLUMNS: [&str; 7] = ["min", "mean", "p50", "p90", "p99", "p99.9", "max"];
    /// Those that JSON has.
    pub(crate) const PERCENTILES: [f64; 4] = [50.0, 90.0, 99.0, 99.9];

    pub(crate) fn of(micros: &Histogram<u64>) -> Option<Self> {
        let ms = |quantile| ms_at(micros, quantile);
        (!micros.is_empty()).then(|| Self {
            min: ms(0.0),
            mean: micros.mean() / 1000.0,
            p50: ms(0.5),
            p90: ms(0.9),
            p99: ms(0.99),
            p999: ms(0.999),
            max: ms(1.0),
            micros: Some(micros.clone()),
        })
    }

    pub(crate) fn columns(&self) -> [f64; 7] {
        [
            self.min, self.mean, self.p50, self.p90, self.p99, self.p999, self.max,
        ]
    }

    pub(crate) fn percentile(&self, percent: f64) -> Option<f64> {
        match Self::PERCENTILES.iter().position(|kept| *kept == percent) {
            Some(index) => Some([self.p50, self.p90, self.p99, self.p999][index]),
            None => Some(ms_at(self.micros.as_ref()?, percent / 100.0)),
        }
    }

    /// Milliseconds by number of nines: 1 is the 90th percentile, 2 the 99th.
    pub(crate) fn curve(&self) -> Vec<(f64, f64)> {
        let Some(micros) = &self.micros else {
            return Vec::new();
        };
        let most_nines = (micros.len() as f64).log10().ceil().max(1.0);
        (0..=120)
            .map(|step| most_nines * f64::from(step) / 120.0)
            .map(|nines| (nines, ms_at(micros, 1.0 - 0.1f64.powf(nines))))
            .collect()
    }
}
