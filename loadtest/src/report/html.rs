//! The results as one page with no scripts and no outside assets. Text from the user or the server
//! is always escaped.

use super::charts::charts;
use super::summary::{Distribution, Summary};
use crate::units::{show_bytes, show_ms, show_number};

const STYLE: &str = include_str!("report.css");

fn escaped(text: &str) -> String {
    text.replace('&', "&amp;")
        .replace('<', "&lt;")
        .replace('>', "&gt;")
}

pub(crate) fn html(summary: &Summary) -> String {
    let (url, load) = (escaped(&summary.url), escaped(&summary.load));
    let time = show_ms(summary.seconds * 1000.0);
    let date = summary.started_at.replace('T', " ").replace('Z', " UTC");
    let caveats: String = summary
        .caveats()
        .map(|caveat| format!(" {caveat}"))
        .collect();
    let sections = [
        figures(summary),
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
            show_bytes(summary.bytes as f64 / summary.seconds) + "/s",
            false,
        ),
        figure("Uploads/s", show_number(summary.uploads_per_second), false),
        figure("Succeeded", summary.succeeded.to_string(), false),
        figure("Failed", summary.failed.to_string(), summary.failed > 0),
    ];
    if summary.aborted > 0 {
        figures.push(figure("Aborted", summary.aborted.to_string(), false));
    }
    if let Some(verify) = &summary.verify {
        let value = format!("{} of {}", verify.intact, verify.files);
        figures.push(figure("Files intact", value, verify.intact < verify.files));
    }
    format!("<dl>{}</dl>", figures.concat())
}

fn failures(summary: &Summary) -> String {
    if summary.passed() {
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
    if summary.succeeded == 0 {
        return String::new();
    }
    let heads: String = summary
        .distributions()
        .map(|(name, _)| format!("<th>{name}"))
        .collect();
    let mut rows = String::new();
    for (index, name) in Distribution::COLUMNS.iter().enumerate() {
        rows += &format!("<tr><th>{name}");
        for (_, times) in summary.distributions() {
            rows += &format!("<td>{}", show_ms(times.columns()[index]));
        }
    }
    format!("<section><h2>Latency</h2><table><thead><tr><td>{heads}<tbody>{rows}</table></section>")
}
