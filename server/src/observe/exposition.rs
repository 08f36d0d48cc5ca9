//! Prometheus's text format.

use std::fmt::{Display, Write};

use forebay_engine::Reply;

use super::counts::{BOUNDS_MICROS, Histogram};

#[derive(Default)]
pub(crate) struct Exposition(String);

impl Exposition {
    /// A sample is what follows the family's name, and its value.
    pub(crate) fn family(
        &mut self,
        name: &str,
        kind: &str,
        help: &str,
        samples: impl IntoIterator<Item = (impl Display, impl Display)>,
    ) {
        let _ = writeln!(
            self.0,
            "# HELP forebay_{name} {help}\n# TYPE forebay_{name} {kind}"
        );
        for (labels, value) in samples {
            let _ = writeln!(self.0, "forebay_{name}{labels} {value}");
        }
    }

    pub(crate) fn counter(&mut self, name: &str, help: &str, value: u64) {
        self.family(name, "counter", help, [("", value)]);
    }

    pub(crate) fn gauge(&mut self, name: &str, help: &str, value: u64) {
        self.family(name, "gauge", help, [("", value)]);
    }

    pub(super) fn histogram(&mut self, name: &str, help: &str, histogram: &Histogram) {
        let seconds = |micros: u64| (micros as f64 / 1e6).to_string();
        let bounds = BOUNDS_MICROS
            .map(seconds)
            .into_iter()
            .chain(["+Inf".into()]);
        let (mut samples, mut count) = (Vec::new(), 0);
        for (bound, within) in bounds.zip(histogram.buckets) {
            count += within;
            samples.push((format!(r#"_bucket{{le="{bound}"}}"#), count.to_string()));
        }
        samples.push(("_sum".into(), seconds(histogram.sum_micros)));
        samples.push(("_count".into(), count.to_string()));
        self.family(name, "histogram", help, samples);
    }

    pub(crate) fn into_reply(self) -> Reply {
        Reply::new(200)
            .header("Content-Type", "text/plain; version=0.0.4; charset=utf-8")
            .bytes(self.0)
    }
}
