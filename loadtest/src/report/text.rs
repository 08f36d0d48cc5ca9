//! The results for a terminal.

use super::summary::Summary;
use super::table::Table;
use super::tables::tables;
use super::terminal::{aligned, wrapped};
use crate::figures::Distribution;
use crate::units::{show_bytes, show_count, show_ms, show_number};

pub(crate) fn text(summary: &Summary) -> String {
    let mut lines = vec![summary.url.clone(), summary.load.clone(), String::new()];
    let aborted = match summary.figures.aborted {
        0 => String::new(),
        count => format!(", {count} aborted on purpose"),
    };
    lines.push(format!(
        "Uploads     {} succeeded, {} failed{aborted}, in {}",
        summary.figures.succeeded,
        summary.figures.failed,
        show_ms(summary.figures.seconds * 1000.0)
    ));
    lines.push(format!(
        "Throughput  {}/s, {} uploads/s ({} of files)",
        show_bytes(summary.figures.bytes_per_second()),
        show_number(summary.figures.uploads_per_second),
        show_bytes(summary.figures.bytes as f64)
    ));
    if let Some(verify) = &summary.verify {
        lines.push(format!(
            "Verified    {} of {} intact",
            verify.intact,
            show_count(verify.files, "file")
        ));
    }
    let cores = summary.client_cpu_seconds / summary.figures.seconds;
    lines.push(format!("Own CPU     {:.0}% of a core", cores * 100.0));

    if summary.figures.succeeded > 0 {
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

    if summary.causes().next().is_some() {
        lines.extend([String::new(), "Failures".into()]);
    }
    for failure in summary.causes() {
        lines.push(format!("{:>10}  {}", failure.count, failure.cause));
        if !failure.example.is_empty() {
            lines.push(format!("{:>10}  {}", "", failure.example));
        }
    }
    lines.extend(tables(summary).flat_map(table));
    lines.extend(summary.caveats().map(|caveat| format!("\n{caveat}")));
    wrapped(&lines.join("\n"))
}

fn table(table: Table) -> Vec<String> {
    let mut rows = vec![table.heads.into_iter().map(String::from).collect()];
    rows.extend(table.rows.into_iter().map(|row| row.cells));
    [
        vec![String::new(), table.title.into()],
        aligned(&rows),
        table.notes,
    ]
    .concat()
}
