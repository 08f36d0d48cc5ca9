//! The metrics of the requests and of the engine. No label's value comes from a client.

use forebay_engine::{ReplyRecord, Stats};
use prometheus_client::metrics::counter::Counter;
use prometheus_client::metrics::family::Family;
use prometheus_client::metrics::histogram::Histogram;

use super::exposition::Exposition;

/// A client chooses the method, so all others share one label.
const METHODS: [&str; 7] = ["POST", "PUT", "PATCH", "GET", "HEAD", "DELETE", "OPTIONS"];
/// The upper bounds of the histograms' buckets.
const BOUNDS_SECONDS: [f64; 18] = [
    0.00025, 0.0005, 0.001, 0.0025, 0.005, 0.01, 0.025, 0.05, 0.1, 0.25, 0.5, 1.0, 2.5, 10.0, 30.0,
    120.0, 600.0, 3600.0,
];

#[derive(Clone, Debug, PartialEq, Eq, Hash, prometheus_client::encoding::EncodeLabelSet)]
struct RequestLabels {
    method: &'static str,
    status: u16,
}

pub(crate) struct Metrics {
    requests: Family<RequestLabels, Counter>,
    uploads: Histogram,
    commits: Histogram,
}

impl Metrics {
    pub(crate) fn new() -> Self {
        Self {
            requests: Family::default(),
            uploads: Histogram::new(BOUNDS_SECONDS),
            commits: Histogram::new(BOUNDS_SECONDS),
        }
    }

    pub(crate) fn count(&self, record: &ReplyRecord<'_>) {
        let sent = record.request.map(|request| request.method());
        let known = METHODS.into_iter().find(|&known| Some(known) == sent);
        let (method, status) = (known.unwrap_or("other"), record.status);
        let labels = RequestLabels { method, status };
        self.requests.get_or_create(&labels).inc();
        if status < 300 && matches!(method, "POST" | "PUT" | "PATCH") {
            self.uploads.observe(record.duration.as_secs_f64());
        }
        if let Some(time) = record.commit_duration {
            self.commits.observe(time.as_secs_f64());
        }
    }

    pub(crate) fn collect(&self, stats: &Stats) -> Exposition {
        let mut out = Exposition::new();
        out.add(
            "requests_total",
            "Requests answered, by method and status.",
            self.requests.clone(),
        );
        out.add(
            "upload_duration_seconds",
            "Successful uploads, from the head to the end of the reply.",
            self.uploads.clone(),
        );
        out.add(
            "commit_duration_seconds",
            "From the end of a body until its change was committed.",
            self.commits.clone(),
        );
        write_engine_metrics(stats, &mut out);
        out
    }
}

fn write_engine_metrics(stats: &Stats, out: &mut Exposition) {
    let read = [
        ("fixed", stats.bytes_read_fixed),
        ("plain", stats.bytes_read_plain),
        ("splice", stats.bytes_spliced),
    ];
    out.labelled(
        "read_bytes_total",
        "Bytes taken from sockets, by I/O path.",
        "path",
        read,
    );
    let written = [
        ("direct", stats.bytes_written_direct),
        ("cached", stats.bytes_written_cached),
        ("splice", stats.bytes_spliced),
    ];
    out.labelled(
        "written_bytes_total",
        "Bytes written to files, by I/O path.",
        "path",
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
        "moved_bytes_total",
        "Payload bytes moved within their buffer.",
        stats.bytes_moved,
    );
    out.counter(
        "linked_syncs_total",
        "Files whose last write was linked to their sync.",
        stats.linked_syncs,
    );
    out.counter(
        "thread_reads_total",
        "Lookups and reads that were left to a disk thread.",
        stats.thread_reads,
    );
    out.counter(
        "grouped_files_total",
        "Files that arrived in one buffer, and were written in a group.",
        stats.grouped_files,
    );
    out.counter(
        "write_groups_total",
        "The groups of those files.",
        stats.write_groups,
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
    out.gauge(
        "small_buffers",
        "Buffers for small reads and slow chunked bodies.",
        stats.small_buffers,
    );
    out.gauge(
        "small_buffers_in_use",
        "Small buffers in use.",
        stats.small_buffers_in_use,
    );
    out.gauge(
        "memory_limit_bytes",
        "The memory that the server is sized to fit in.",
        stats.memory_limit,
    );
    out.gauge(
        "buffer_memory_bytes",
        "Bytes in all large and small buffers.",
        stats.buffer_memory,
    );
    out.gauge(
        "socket_budget_bytes",
        "Bytes that receive buffers may have beyond their first size.",
        stats.socket_budget,
    );
    out.gauge(
        "socket_budget_used_bytes",
        "Bytes that receive buffers have beyond their first size.",
        stats.socket_budget_in_use,
    );
    out.counter(
        "expired_files_total",
        "Files that --keep has deleted.",
        stats.expired_files,
    );
    out.gauge(
        "deferred_files",
        "Files past their age that --keep cannot delete yet.",
        stats.deferred_files,
    );
    out.gauge("connections", "Open connections.", stats.connections);
    out.gauge("uploads_in_flight", "Uploads in progress.", stats.uploads);
}
