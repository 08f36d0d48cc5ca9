//! Line plots as inline SVG. Both axes start at zero; colours come from the page's style sheet.

use crate::units::show_number;

const WIDTH: f64 = 880.0;
const HEIGHT: f64 = 220.0;
const LEFT: f64 = 56.0;
const RIGHT: f64 = WIDTH - 28.0;
const TOP: f64 = 10.0;
const BOTTOM: f64 = HEIGHT - 28.0;

pub(super) struct Series {
    pub(super) name: &'static str,
    /// A class of the style sheet.
    pub(super) colour: &'static str,
    pub(super) points: Vec<(f64, f64)>,
}

/// About `count` round values from zero, the last of which is at least `most`.
pub(super) fn ticks(most: f64, count: f64) -> Vec<f64> {
    let most = if most > 0.0 { most } else { 1.0 };
    let magnitude = 10f64.powf((most / count).log10().floor());
    let mut steps = [1.0, 2.0, 5.0].into_iter().map(|factor| factor * magnitude);
    let step = steps
        .find(|step| step * count >= most)
        .unwrap_or(10.0 * magnitude);
    (0..=(most / step).ceil() as u32)
        .map(|index| f64::from(index) * step)
        .collect()
}

/// `title` and the labels are the program's own words, and are not escaped.
pub(super) fn plot(title: &str, x_labels: &[(f64, String)], series: &[Series]) -> String {
    let points = || series.iter().flat_map(|series| &series.points);
    let x_most = points()
        .map(|point| point.0)
        .fold(f64::MIN_POSITIVE, f64::max);
    let y_ticks = ticks(points().map(|point| point.1).fold(0.0, f64::max), 5.0);
    let y_most = y_ticks[y_ticks.len() - 1];
    let x = |value: f64| LEFT + (RIGHT - LEFT) * value / x_most;
    let y = |value: f64| BOTTOM - (BOTTOM - TOP) * value / y_most;

    let mut marks = String::new();
    for tick in &y_ticks {
        let (y, label, end) = (y(*tick), show_number(*tick), LEFT - 8.0);
        marks += &format!(
            r#"<path class="grid" d="M{LEFT} {y:.1}H{RIGHT}"/><text x="{end}" y="{y:.1}" dy="4" text-anchor="end">{label}</text>"#
        );
    }
    for (at, label) in x_labels.iter().filter(|(at, _)| *at <= x_most) {
        marks += &format!(
            r#"<text x="{:.1}" y="{BOTTOM}" dy="20" text-anchor="middle">{label}</text>"#,
            x(*at)
        );
    }
    let mut legend = String::new();
    for Series {
        name,
        colour,
        points,
    } in series
    {
        let points: String = points
            .iter()
            .map(|point| format!("{:.1},{:.1} ", x(point.0), y(point.1)))
            .collect();
        marks += &format!(r#"<polyline class="{colour}" points="{points}"/>"#);
        legend += &format!(r#"<span class="key {colour}">{name}</span>"#);
    }
    format!(
        r#"<section><h2>{title}{legend}</h2><svg viewBox="0 0 {WIDTH} {HEIGHT}" role="img" aria-label="{title}">{marks}</svg></section>"#
    )
}
