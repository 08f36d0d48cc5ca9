//! The metrics of the engine, the requests and the log. No label's value comes from a client.

use forebay_engine::Stats;

use super::counts::RequestCounts;
use super::exposition::Exposition;

pub(crate) fn collect(stats: &Stats, counts: &RequestCounts, dropped_lines: u64) -> Exposition {
    let mut out = Exposition::default();
    let requests = counts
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
        &counts.uploads(),
    );
    out.histogram(
        "commit_duration_seconds",
        "From the end of a body until its change was committed.",
        &counts.commits(),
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
    for (name, help, value) in [
        (
            "small_buffers",
            "Buffers for small reads and slow chunked bodies.",
            stats.small_buffers,
        ),
        (
            "small_buffers_in_use",
            "Small buffers in use.",
            stats.small_buffers_in_use,
        ),
        (
            "memory_limit_bytes",
            "The memory that the server is sized to fit in.",
            stats.memory_limit,
        ),
        (
            "buffer_memory_bytes",
            "Bytes in all large and small buffers.",
            stats.buffer_memory,
        ),
        (
            "socket_budget_bytes",
            "Bytes that receive buffers may have beyond their first size.",
            stats.socket_budget,
        ),
        (
            "socket_budget_used_bytes",
            "Bytes that receive buffers have beyond their first size.",
            stats.socket_budget_in_use,
        ),
    ] {
        out.gauge(name, help, value);
    }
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
    out
}
