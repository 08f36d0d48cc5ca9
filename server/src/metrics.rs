//! /metrics, in Prometheus's text format.

use std::fmt::Write;

use forebay_engine::{Reply, Stats};

pub(crate) fn render(stats: &Stats, dropped_lines: u64) -> Reply {
    let mut text = String::new();
    let mut family = |name: &str, kind: &str, help: &str, samples: &[(&str, u64)]| {
        let _ = writeln!(
            text,
            "# HELP forebay_{name} {help}\n# TYPE forebay_{name} {kind}"
        );
        for (labels, value) in samples {
            let _ = writeln!(text, "forebay_{name}{labels} {value}");
        }
    };
    let read = [
        (r#"{path="fixed"}"#, stats.bytes_read_fixed),
        (r#"{path="plain"}"#, stats.bytes_read_plain),
        (r#"{path="splice"}"#, stats.bytes_spliced),
    ];
    family(
        "read_bytes_total",
        "counter",
        "Bytes taken from sockets, by I/O path.",
        &read,
    );
    let written = [
        (r#"{path="direct"}"#, stats.bytes_written_direct),
        (r#"{path="cached"}"#, stats.bytes_written_cached),
        (r#"{path="splice"}"#, stats.bytes_spliced),
    ];
    family(
        "written_bytes_total",
        "counter",
        "Bytes written to files, by I/O path.",
        &written,
    );
    family(
        "fixed_written_bytes_total",
        "counter",
        "Bytes written from registered buffers.",
        &[("", stats.bytes_written_fixed)],
    );
    family(
        "copied_bytes_total",
        "counter",
        "Payload bytes copied in user space.",
        &[("", stats.bytes_copied)],
    );
    family(
        "linked_syncs_total",
        "counter",
        "Files whose last write was linked to their sync.",
        &[("", stats.linked_syncs)],
    );
    family(
        "buffers",
        "gauge",
        "Buffers in the workers' pools.",
        &[("", stats.buffers)],
    );
    family(
        "buffers_registered",
        "gauge",
        "Buffers that are registered with a ring.",
        &[("", stats.buffers_registered)],
    );
    family(
        "buffers_in_use",
        "gauge",
        "Buffers in use.",
        &[("", stats.buffers_in_use)],
    );
    family(
        "memory_budget_used_bytes",
        "gauge",
        "Bytes drawn from the workers' memory budgets.",
        &[("", stats.budget_in_use)],
    );
    family(
        "connections",
        "gauge",
        "Open connections.",
        &[("", stats.connections)],
    );
    family(
        "uploads_in_flight",
        "gauge",
        "Uploads in progress.",
        &[("", stats.uploads)],
    );
    family(
        "log_dropped_lines_total",
        "counter",
        "Log lines dropped because the log was not read fast enough.",
        &[("", dropped_lines)],
    );
    Reply::new(200)
        .header("Content-Type", "text/plain; version=0.0.4; charset=utf-8")
        .bytes(text)
}
