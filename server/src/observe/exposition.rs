//! One answer to `GET /metrics`, to which each part of the server adds its current figures.

use forebay_engine::{Problem, Reply};
use prometheus_client::encoding::prometheus_text;
use prometheus_client::metrics::counter::{ConstCounter, Counter};
use prometheus_client::metrics::family::Family;
use prometheus_client::metrics::gauge::{ConstGauge, Gauge};
use prometheus_client::registry::{Metric, Registry};

pub(crate) struct Exposition(Registry);

impl Exposition {
    pub(super) fn new() -> Self {
        Self(Registry::with_prefix("forebay"))
    }

    /// `name` is as the manual has it, so a counter's ends in `_total`.
    pub(super) fn add(&mut self, name: &str, help: &str, metric: impl Metric) {
        // The library adds both endings itself.
        let (name, help) = (name.trim_end_matches("_total"), help.trim_end_matches('.'));
        self.0.register(name, help, metric);
    }

    pub(crate) fn counter(&mut self, name: &str, help: &str, value: u64) {
        self.add(name, help, ConstCounter::new(value));
    }

    pub(crate) fn gauge(&mut self, name: &str, help: &str, value: u64) {
        self.add(name, help, ConstGauge::new(value));
    }

    /// A sample for each of `label`'s values: counters if `name` ends in `_total`, and else gauges.
    pub(crate) fn labelled<'v>(
        &mut self,
        name: &str,
        help: &str,
        label: &'static str,
        samples: impl IntoIterator<Item = (&'v str, u64)>,
    ) {
        let counters = Family::<_, Counter>::default();
        let gauges = Family::<_, Gauge>::default();
        for (value, number) in samples {
            let labels = [(label, value.to_owned())];
            counters.get_or_create(&labels).inc_by(number);
            gauges.get_or_create(&labels).set(number as i64);
        }
        match name.ends_with("_total") {
            true => self.add(name, help, counters),
            false => self.add(name, help, gauges),
        }
    }

    pub(crate) fn into_reply(self) -> Result<Reply, Problem> {
        let mut text = String::new();
        prometheus_text::encode(&mut text, &self.0).map_err(std::io::Error::other)?;
        Ok(Reply::new(200)
            .header("Content-Type", "text/plain; version=0.0.4; charset=utf-8")
            .bytes(text))
    }
}
