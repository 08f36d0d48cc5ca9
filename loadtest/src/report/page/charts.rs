//! What the page plots.

use super::plot::{Series, plot, ticks};
use crate::report::interval::Interval;
use crate::report::summary::Summary;
use crate::units::{byte_unit, show_number};

/// As many labels as fit side by side on a phone.
const TIME_LABELS: f64 = 5.0;

pub(super) fn charts(summary: &Summary) -> String {
    over_time(summary) + &by_percentile(summary)
}

fn over_time(summary: &Summary) -> String {
    let timeline = &summary.timeline;
    let label = |seconds: f64| (seconds, show_number(seconds) + " s");
    let labels: Vec<_> = ticks(summary.figures.seconds, TIME_LABELS)
        .into_iter()
        .map(label)
        .collect();
    let series = |name, colour, value: &dyn Fn(&Interval) -> Option<f64>| {
        let mut points = Vec::new();
        let mut start = 0.0;
        for interval in timeline {
            if let Some(value) = value(interval) {
                // From the start of its interval, so that a single value makes a line.
                points.extend(points.is_empty().then_some((start, value)));
                points.push((interval.seconds, value));
            }
            start = interval.seconds;
        }
        Series {
            name,
            colour,
            points,
        }
    };
    let plot =
        |title: &str, series: &[Series]| plot(title, summary.figures.seconds, &labels, series);

    let fastest = timeline
        .iter()
        .map(|interval| interval.sent_bytes_per_second)
        .fold(0.0, f64::max);
    let (unit, unit_bytes) = byte_unit(fastest);
    let sent = series("sent", "first", &|at| {
        Some(at.sent_bytes_per_second / unit_bytes)
    });
    let mut ended = vec![series("succeeded", "first", &|at| {
        Some(at.uploads_per_second)
    })];
    if summary.figures.failed > 0 {
        ended.push(series("failed", "bad", &|at| Some(at.failures_per_second)));
    }
    let mut plots =
        plot(&format!("Throughput, {unit}/s"), &[sent]) + &plot("Uploads a second", &ended);
    if summary.figures.succeeded > 0 {
        let latency = [
            series("p50", "first", &|at| Some(at.latency_ms?.p50)),
            series("p99", "second", &|at| Some(at.latency_ms?.p99)),
            series("max", "third", &|at| Some(at.latency_ms?.max)),
        ];
        plots += &plot("Latency over time, ms", &latency);
    }
    plots
}

fn by_percentile(summary: &Summary) -> String {
    let percentiles = ["50", "90", "99", "99.9", "99.99", "99.999"];
    let nines = [2f64.log10(), 1.0, 2.0, 3.0, 4.0, 5.0];
    let labels: Vec<_> = nines
        .into_iter()
        .zip(percentiles.map(String::from))
        .collect();
    let series = summary.distributions().zip(["first", "second"]);
    let series: Vec<_> = series
        .map(|((name, times), colour)| Series {
            name,
            colour,
            points: times.curve(),
        })
        .collect();
    match series.first().and_then(|series| series.points.last()) {
        Some(&(most_nines, _)) => plot("Latency by percentile, ms", most_nines, &labels, &series),
        None => String::new(),
    }
}
