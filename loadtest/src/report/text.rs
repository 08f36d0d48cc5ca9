//! The results for a terminal.

use super::summary::{Distribution, Summary};
use super::terminal::{aligned, wrapped};
use crate::units::{show_bytes, show_count, show_ms, show_number};

pub(crate) fn text(summary: &Summary) -> String {
    let mut lines = vec![summary.url.clone(), summary.load.clone(), String::new()];
    let aborted = match summary.aborted {
        0 => String::new(),
        count => format!(", {count} aborted on purpose"),
    };
    lines.push(format!(
        "Uploads     {} succeeded, {} failed{aborted}, in {}",
        summary.succeeded,
        summary.failed,
        show_ms(summary.seconds * 1000.0)
    ));
    lines.push(format!(
        "Throughput  {}/s, {} uploads/s ({} of files)",
        show_bytes(summary.bytes as f64 / summary.seconds),
        show_number(summary.uploads_per_second),
        show_bytes(summary.bytes as f64)
    ));
    if let Some(verify) = &summary.verify {
        lines.push(format!(
            "Verified    {} of {} intact",
            verify.intact,
            show_count(verify.files, "file")
        ));
    }
    let cores = summary.client_cpu_seconds / summary.seconds;
    lines.push(format!("Own CPU     {:.0}% of a core", cores * 100.0));

    if summary.succeeded > 0 {
        let row = |name: &str, cells: [String; 7]| [&[name.into()], &cells[..]].concat();
        let mut rows = vec![row("", Distribution::COLUMNS.map(String::from))];
        rows.extend(
            summary
                .distributions()
                .map(|(name, times)| row(name, times.columns().map(show_ms))),
        );
        lines.push(String::new());
        lines.extend(aligned(&rows));
    }

    if !summary.passed() {
        lines.extend([String::new(), "Failures".into()]);
    }
    for failure in summary.causes() {
        lines.push(format!("{:>10}  {}", failure.count, failure.cause));
        if !failure.example.is_empty() {
            lines.push(format!("{:>10}  {}", "", failure.example));
        }
    }
    lines.extend(summary.caveats().map(|caveat| format!("\n{caveat}")));
    wrapped(&lines.join("\n"))
}
