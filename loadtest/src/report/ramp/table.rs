//! A ramp as a table, and its outcome in words.

use super::steps::{Level, Outcome, Ramp, RampStep};
use crate::judge::Metric;
use crate::report::table::{Row, Table, measured};
use crate::units::show_number;

pub(in crate::report) fn ramp_table(ramp: &Ramp) -> Table {
    let level = match ramp.steps.first().map(|step| step.level) {
        Some(Level::Rate(_)) => "rate",
        _ => "conns",
    };
    Table {
        title: "Ramp",
        heads: vec![level, "throughput", "uploads", "p99", "failed", ""],
        rows: ramp.steps.iter().map(row).collect(),
        notes: ramp
            .steps
            .last()
            .map(|last| notes(ramp, last))
            .unwrap_or_default(),
    }
}

fn row(step: &RampStep) -> Row {
    let level = match step.level {
        Level::Connections(count) => count.to_string(),
        Level::Rate(rate) => show_number(rate),
    };
    let metrics = [
        Metric::Throughput,
        Metric::UploadRate,
        Metric::Percentile(99.0),
        Metric::FailureCount,
    ];
    let mut cells = vec![level];
    cells.extend(metrics.map(|metric| metric.show(metric.of(&step.figures))));
    let (result, is_bad) = match (step.held, step.interrupted) {
        (true, _) => ("held", false),
        (false, true) => ("stopped", false),
        (false, false) => ("missed", true),
    };
    cells.push(result.into());
    Row { cells, is_bad }
}

fn notes(ramp: &Ramp, last: &RampStep) -> Vec<String> {
    let level = last.level;
    let most = ramp
        .most_held
        .map_or("no step".into(), |most| most.to_string());
    let mut notes = vec![match ramp.outcome {
        Outcome::FirstStepFailed => format!("Even the first step, {level}, failed. Start lower."),
        Outcome::LimitFound => format!("The most that the server held is {most}."),
        Outcome::ClientLimited => format!("The server held {most}, and may hold more."),
        Outcome::LastStepHeld => {
            format!("The last step, {level}, still held. Raise --ramp to find the limit.")
        }
        Outcome::Interrupted => {
            format!("The server had held {most} when the ramp was interrupted.")
        }
    }];
    if !last.held && !last.interrupted {
        notes.push(format!("At {level}: {}.", reasons(last).join("; ")));
    }
    notes.extend(last.client_limit.map(|limit| {
        format!(
            "At {level}, the load tester itself may have been the limit. {}",
            limit.explanation()
        )
    }));
    if ramp.most_held.is_some() && !last.held {
        notes.push(format!(
            "The other results are those of the step with {most}."
        ));
    }
    notes
}

fn reasons(step: &RampStep) -> Vec<String> {
    let missed = step.requirements.iter().filter(|finding| !finding.met);
    let missed =
        missed.map(|finding| format!("{} was missed ({})", finding.requirement, measured(finding)));
    let of_files = step.verify.iter().flat_map(|verify| &verify.failures);
    let causes = step.failures.iter().chain(of_files);
    missed
        .chain(causes.map(|cause| format!("{} failed ({})", cause.count, cause.cause)))
        .collect()
}
