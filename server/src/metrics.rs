//! /metrics, in Prometheus's text format. No label's value comes from a client.

use std::fmt::{Display, Write};

use forebay_engine::{Reply, Stats};

use crate::follow::Followers;
use crate::tally::{BOUNDS_MICROS, Histogram, Tally};

pub(crate) fn render(
    stats: &Stats,
    tally: &Tally,
    dropped_lines: u64,
    followers: Option<&Followers>,
) -> Reply {
    let mut out = Exposition::default();
    let requests = tally
        .requests()
        .into_iter()
        .map(|((method, status), count)| {
            (format!(r#"{{method="{method}",status="{status}"}}"#), count)
        });
    out.family(
        "requests_total",
        "counter",
        "Requests answered, by method and status.",
        requests,
    );
    out.histogram(
        "upload_duration_seconds",
        "Successful uploads, from the head to the end of the reply.",
        &tally.uploads(),
    );
    out.histogram(
        "commit_duration_seconds",
        "From the end of a body until its change was committed.",
        &tally.commits(),
    );
    let read = [
        (r#"{path="fixed"}"#, stats.bytes_read_fixed),
        (r#"{path="plain"}"#, stats.bytes_read_plain),
        (r#"{path="splice"}"#, stats.bytes_spliced),
    ];
    out.family(
        "read_bytes_total",
        "counter",
        "Bytes taken from sockets, by I/O path.",
        read,
    );
    let written = [
        (r#"{path="direct"}"#, stats.bytes_written_direct),
        (r#"{path="cached"}"#, stats.bytes_written_cached),
        (r#"{path="splice"}"#, stats.bytes_spliced),
    ];
    out.family(
        "written_bytes_total",
        "counter",
        "Bytes written to files, by I/O path.",
        written,
    );
    out.counter(
        "fixed_written_bytes_total",
        "Bytes written from registered buffers.",
        stats.bytes_written_fixed,
    );
    out.counter(
        "copied_bytes_total",
        "Payload bytes copied in user space.",
        stats.bytes_copied,
    );
    out.counter(
        "linked_syncs_total",
        "Files whose last write was linked to their sync.",
        stats.linked_syncs,
    );
    out.counter(
        "log_dropped_lines_total",
        "Log lines that found the log's queue full.",
        dropped_lines,
    );
    out.gauge("buffers", "Buffers in the workers' pools.", stats.buffers);
    out.gauge(
        "buffers_registered",
        "Buffers that are registered with a ring.",
        stats.buffers_registered,
    );
    out.gauge("buffers_in_use", "Buffers in use.", stats.buffers_in_use);
    out.gauge(
        "memory_budget_used_bytes",
        "Bytes drawn from the workers' memory budgets.",
        stats.budget_in_use,
    );
    out.gauge("connections", "Open connections.", stats.connections);
    out.gauge("uploads_in_flight", "Uploads in progress.", stats.uploads);
    if let Some(followers) = followers {
        followers.measure(&mut out);
    }
    Reply::new(200)
        .header("Content-Type", "text/plain; version=0.0.4; charset=utf-8")
        .bytes(out.0)
}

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

    fn histogram(&mut self, name: &str, help: &str, histogram: &Histogram) {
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
}
