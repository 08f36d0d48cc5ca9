//! A table in plain words, which the text and the page each draw in their own way.

use crate::judge::Finding;
use crate::units::show_change;

pub(super) struct Table {
    pub(super) title: &'static str,
    pub(super) heads: Vec<&'static str>,
    pub(super) rows: Vec<Row>,
    /// What it comes to, a paragraph each.
    pub(super) notes: Vec<String>,
}

pub(super) struct Row {
    pub(super) cells: Vec<String>,
    /// The last cell says so in words; the page adds colour.
    pub(super) is_bad: bool,
}

/// What was measured for a requirement, or why nothing was.
pub(super) fn measured(finding: &Finding) -> String {
    let value = finding.metric.show(finding.measured);
    match (finding.unmeasured, finding.change) {
        (Some(why), _) => why.into(),
        (None, Some(change)) => format!("{value} ({})", show_change(change)),
        (None, None) => value,
    }
}
