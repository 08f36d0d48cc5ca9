//! The ramp, the comparison and the requirements, as tables.

use super::ramp::ramp_table;
use super::summary::Summary;
use super::table::{Row, Table, measured};
use crate::judge::{Comparison, Direction, Finding, has_unallowed_failures};
use crate::units::{show_change, show_count};

pub(super) fn tables(summary: &Summary) -> impl Iterator<Item = Table> {
    let comparison = summary
        .comparison
        .as_ref()
        .map(|found| comparison(summary, found));
    let requirements = (!summary.requirements.is_empty()).then(|| requirements(summary));
    [
        summary.ramp.as_ref().map(ramp_table),
        comparison,
        requirements,
    ]
    .into_iter()
    .flatten()
}

fn comparison(summary: &Summary, comparison: &Comparison) -> Table {
    let mut rows = Vec::new();
    let mut worse = Vec::new();
    for found in &comparison.changes {
        let is_bad = found.direction == Some(Direction::Worse);
        worse.extend(is_bad.then(|| found.metric.to_string()));
        let direction = match found.direction {
            Some(Direction::Better) => "better",
            Some(Direction::Same) => "same",
            Some(Direction::Worse) => "worse",
            None => "unknown",
        };
        let cells = vec![
            found.metric.to_string(),
            found.metric.show(found.before),
            found.metric.show(found.after),
            found.change.map(show_change).unwrap_or_default(),
            direction.into(),
        ];
        rows.push(Row { cells, is_bad });
    }

    let before = &comparison.before;
    let mut notes = vec![match worse.is_empty() {
        true => "Nothing got worse.".into(),
        false => format!("Got worse: {}.", worse.join(", ")),
    }];
    if !comparison.same_load {
        let details = before
            .load_details
            .as_ref()
            .map(|details| format!(" ({details})"));
        notes.push(format!(
            "The loads differ, so the change may not be the server's. Before: {}{}. Now: {} ({}).",
            before.load,
            details.unwrap_or_default(),
            summary.load,
            summary.load_details
        ));
    }
    if before.url != summary.url {
        notes.push(format!("The earlier run went to {}", before.url));
    }
    notes.extend(
        before
            .interrupted
            .then(|| "The earlier run was interrupted.".into()),
    );
    Table {
        title: "Compared with the earlier run",
        heads: vec!["", "before", "now", "change", ""],
        rows,
        notes,
    }
}

fn requirements(summary: &Summary) -> Table {
    let findings = &summary.requirements;
    let row = |finding: &Finding| Row {
        cells: vec![
            finding.requirement.clone(),
            measured(finding),
            if finding.met { "met" } else { "missed" }.into(),
        ],
        is_bad: !finding.met,
    };
    let unallowed = has_unallowed_failures(&summary.figures, findings).then(|| {
        format!(
            "{} failed, which fails the run. To allow some, add a requirement such as 'failures<1%'.",
            show_count(summary.figures.failed, "upload")
        )
    });
    Table {
        title: "Requirements",
        heads: vec!["", "measured", ""],
        rows: findings.iter().map(row).collect(),
        notes: unallowed.into_iter().collect(),
    }
}
