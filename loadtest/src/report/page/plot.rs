//! Line plots as inline SVG. Both axes start at zero; colours come from the page's style sheet.
//!
//! The lines stretch to the page's width. The labels are HTML, so they keep their size on a phone.

use crate::units::show_number;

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
pub(super) fn plot(
    title: &str,
    x_most: f64,
    x_labels: &[(f64, String)],
    series: &[Series],
) -> String {
    let values = series
        .iter()
        .flat_map(|series| &series.points)
        .map(|point| point.1);
    let y_ticks = ticks(values.fold(0.0, f64::max), 5.0);
    let y_most = y_ticks[y_ticks.len() - 1];
    // Both in hundredths of the plot, from its top left.
    let x = |value: f64| 100.0 * value / x_most.max(f64::MIN_POSITIVE);
    let y = |value: f64| 100.0 - 100.0 * value / y_most;

    let (mut marks, mut labels) = (String::new(), String::new());
    for tick in &y_ticks {
        let (y, label) = (y(*tick), show_number(*tick));
        marks += &format!(r#"<path class="grid" d="M0 {y:.2}H100"/>"#);
        labels += &format!(r#"<span class="y" style="top:{y:.2}%">{label}</span>"#);
    }
    for (at, label) in x_labels.iter().filter(|(at, _)| *at <= x_most) {
        labels += &format!(
            r#"<span class="x" style="left:{:.2}%">{label}</span>"#,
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
            .map(|point| format!("{:.2},{:.2} ", x(point.0), y(point.1)))
            .collect();
        marks += &format!(r#"<polyline class="{colour}" points="{points}"/>"#);
        legend += &format!(r#" <span class="key {colour}">{name}</span>"#);
    }
    format!(
        r#"<section><h2>{title}{legend}</h2><div class="plot"><svg viewBox="0 0 100 100" preserveAspectRatio="none" role="img" aria-label="{title}">{marks}</svg>{labels}</div></section>"#
    )
}
