//! The results as one page with no scripts and no outside assets. Text from the user or the server
//! is always escaped.

use super::plot::{Series, plot, ticks};
use super::summary::{Distribution, Interval, Summary};
use crate::units::{byte_unit, show_bytes, show_ms, show_number};

const STYLE: &str = include_str!("report.css");

fn escaped(text: &str) -> String {
    text.replace('&', "&amp;")
        .replace('<', "&lt;")
        .replace('>', "&gt;")
}

pub(crate) fn html(summary: &Summary) -> String {
    let (url, load) = (escaped(&summary.url), escaped(&summary.load));
    let time = show_ms(summary.seconds * 1000.0);
    let caveats: String = summary
        .caveats()
        .map(|caveat| format!(" {caveat}"))
        .collect();
    let sections = [
        figures(summary),
        failures(summary),
        over_time(summary),
        latency(summary),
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
<p>{load}, for {time}.{caveats}</p>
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
            r#"<tr><td class="words">{cause}<small>{example}</small><td class="bad">{}"#,
            failure.count
        )
    });
    format!(
        "<section><h2>Failures</h2><table>{}</table></section>",
        rows.collect::<String>()
    )
}

fn over_time(summary: &Summary) -> String {
    let timeline = &summary.timeline;
    let label = |seconds: f64| (seconds, show_number(seconds) + " s");
    let labels: Vec<_> = ticks(summary.seconds, 10.0)
        .into_iter()
        .map(label)
        .collect();
    let series = |name, colour, value: &dyn Fn(&Interval) -> f64| {
        let start = timeline.first().map(|first| (0.0, value(first)));
        let rest = timeline
            .iter()
            .map(|interval| (interval.seconds, value(interval)));
        Series {
            name,
            colour,
            points: start.into_iter().chain(rest).collect(),
        }
    };
    let fastest = timeline
        .iter()
        .map(|interval| interval.sent_bytes_per_second)
        .fold(0.0, f64::max);
    let (unit, unit_bytes) = byte_unit(fastest);
    let sent = series("sent", "first", &|interval| {
        interval.sent_bytes_per_second / unit_bytes
    });
    let mut ended = vec![series("succeeded", "first", &|interval| {
        interval.uploads_per_second
    })];
    if summary.failed > 0 {
        ended.push(series("failed", "bad", &|interval| {
            interval.failures_per_second
        }));
    }
    plot(&format!("Throughput, {unit}/s"), &labels, &[sent])
        + &plot("Uploads a second", &labels, &ended)
}

fn latency(summary: &Summary) -> String {
    if summary.succeeded == 0 {
        return String::new();
    }
    let percentiles = ["0", "50", "90", "99", "99.9", "99.99", "99.999", "99.9999"];
    let nines = [0.0, 2f64.log10(), 1.0, 2.0, 3.0, 4.0, 5.0, 6.0];
    let labels: Vec<_> = nines
        .into_iter()
        .zip(percentiles.map(|p| format!("{p}%")))
        .collect();
    let mut series = Vec::new();
    let mut rows = String::new();
    for ((name, times), colour) in summary.distributions().zip(["first", "second"]) {
        series.push(Series {
            name,
            colour,
            points: times.curve.clone(),
        });
        let cells = times
            .columns()
            .map(|ms| format!("<td>{}", show_ms(ms)))
            .concat();
        rows += &format!(r#"<tr><th class="words">{name}{cells}"#);
    }
    let heads = Distribution::COLUMNS
        .map(|column| format!("<th>{column}"))
        .concat();
    plot("Latency by percentile, ms", &labels, &series)
        + &format!("<section><table><thead><tr><td>{heads}<tbody>{rows}</table></section>")
}
