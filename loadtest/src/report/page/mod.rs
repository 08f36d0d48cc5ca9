//! The results as one page with no scripts and no outside assets. Text from the user or the server
//! is always escaped.

mod charts;
mod plot;

use self::charts::charts;
use super::summary::Summary;
use super::table::{Row, Table};
use super::tables::tables;
use crate::figures::Distribution;
use crate::units::{show_bytes, show_ms, show_number};

const STYLE: &str = include_str!("report.css");

fn escaped(text: &str) -> String {
    text.replace('&', "&amp;")
        .replace('<', "&lt;")
        .replace('>', "&gt;")
}

pub(crate) fn html(summary: &Summary) -> String {
    let (url, load) = (escaped(&summary.url), escaped(&summary.load));
    let time = show_ms(summary.figures.seconds * 1000.0);
    let date = summary.started_at.replace('T', " ").replace('Z', " UTC");
    let caveats: String = summary
        .caveats()
        .map(|caveat| format!(" {caveat}"))
        .collect();
    let sections = [
        figures(summary),
        tables(summary).map(table).collect(),
        failures(summary),
        charts(summary),
        latency(summary),
        format!(
            "<section><h2>Command</h2><code>{}</code></section>",
            escaped(&summary.command)
        ),
    ]
    .join("\n");
    format!(
        r#"<!doctype html>
<html lang="en">
<meta charset="utf-8">
<meta name="viewport" content="width=device-width, initial-scale=1">
<title>forebay-load: {url}</title>
<style>{STYLE}</style>
<h1>Uploads to {url}</h1>
<p>{load}, for {time} from <time>{date}</time>.{caveats}</p>
{sections}
</html>
"#
    )
}

fn figures(summary: &Summary) -> String {
    let figure = |name: &str, value: String, is_bad: bool| {
        let class = if is_bad { "bad" } else { "" };
        format!(r#"<div><dt>{name}</dt><dd class="{class}">{value}</dd></div>"#)
    };
    let mut figures = vec![
        figure(
            "Throughput",
            show_bytes(summary.figures.bytes_per_second()) + "/s",
            false,
        ),
        figure(
            "Uploads/s",
            show_number(summary.figures.uploads_per_second),
            false,
        ),
        figure("Succeeded", summary.figures.succeeded.to_string(), false),
        figure(
            "Failed",
            summary.figures.failed.to_string(),
            summary.figures.failed > 0,
        ),
    ];
    if summary.figures.aborted > 0 {
        figures.push(figure(
            "Aborted",
            summary.figures.aborted.to_string(),
            false,
        ));
    }
    if let Some(verify) = &summary.verify {
        let value = format!("{} of {}", verify.intact, verify.files);
        figures.push(figure("Files intact", value, verify.intact < verify.files));
    }
    format!("<dl>{}</dl>", figures.concat())
}

fn failures(summary: &Summary) -> String {
    if summary.causes().next().is_none() {
        return String::new();
    }
    let rows = summary.causes().map(|failure| {
        let (cause, example) = (escaped(&failure.cause), escaped(&failure.example));
        format!(
            r#"<tr><td>{cause}<small>{example}</small><td class="bad">{}"#,
            failure.count
        )
    });
    format!(
        "<section><h2>Failures</h2><table>{}</table></section>",
        rows.collect::<String>()
    )
}

/// One percentile to a row, since a phone has no room for seven columns.
fn latency(summary: &Summary) -> String {
    if summary.figures.succeeded == 0 {
        return String::new();
    }
    let row = |(index, name): (usize, &str)| {
        let times = summary
            .distributions()
            .map(|(_, times)| show_ms(times.columns()[index]));
        Row {
            cells: [name.into()].into_iter().chain(times).collect(),
            is_bad: false,
        }
    };
    table(Table {
        title: "Latency",
        heads: [""]
            .into_iter()
            .chain(summary.distributions().map(|(name, _)| name))
            .collect(),
        rows: Distribution::COLUMNS
            .into_iter()
            .enumerate()
            .map(row)
            .collect(),
        notes: Vec::new(),
    })
}

fn table(table: Table) -> String {
    fn each(tag: &str, texts: &[impl AsRef<str>]) -> String {
        texts
            .iter()
            .map(|text| format!("<{tag}>{}</{tag}>", escaped(text.as_ref())))
            .collect()
    }
    let row = |row: &Row| {
        let class = if row.is_bad { r#" class="amiss""# } else { "" };
        format!("<tr{class}>{}", each("td", &row.cells))
    };
    format!(
        "<section><h2>{}</h2>{}<table><thead><tr>{}<tbody>{}</table></section>",
        table.title,
        each("p", &table.notes),
        each("th", &table.heads),
        table.rows.iter().map(row).collect::<String>()
    )
}
