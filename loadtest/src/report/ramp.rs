//! The results of a ramp: its steps, and the most that held.

use std::fmt;

use serde::Serialize;

use super::client_limit::ClientLimit;
use super::summary::{Cause, Summary, Verification};
use crate::figures::Figures;
use crate::judge::Finding;
use crate::load::Load;
use crate::units::show_count;

/// The load at one step, by the number that the ramp raises.
#[derive(Clone, Copy, Serialize)]
#[serde(untagged)]
pub(crate) enum Level {
    Connections(usize),
    Rate(f64),
}

impl Level {
    pub(crate) fn of(load: &Load) -> Self {
        load.rate
            .map_or(Self::Connections(load.connections), Self::Rate)
    }
}

impl fmt::Display for Level {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self {
            Self::Connections(count) => f.write_str(&show_count(*count as u64, "connection")),
            Self::Rate(rate) => write!(f, "{rate} due a second"),
        }
    }
}

#[derive(Serialize)]
pub(super) struct Ramp {
    raises: &'static str,
    pub(super) outcome: Outcome,
    pub(super) most_held: Option<Level>,
    /// Never empty, and all but the last held.
    pub(super) steps: Vec<RampStep>,
}

#[derive(Clone, Copy, PartialEq, Eq, Serialize)]
#[serde(rename_all = "snake_case")]
pub(super) enum Outcome {
    FirstStepFailed,
    LimitFound,
    /// A step missed while forebay-load was at its own limit.
    ClientLimited,
    LastStepHeld,
    Interrupted,
}

#[derive(Serialize)]
pub(super) struct RampStep {
    pub(super) level: Level,
    pub(super) held: bool,
    pub(super) interrupted: bool,
    #[serde(flatten)]
    pub(super) figures: Figures,
    pub(super) failures: Vec<Cause>,
    pub(super) verify: Option<Verification>,
    pub(super) requirements: Vec<Finding>,
    pub(super) client_limit: Option<ClientLimit>,
}

impl RampStep {
    fn new(load: &Load, summary: &Summary) -> Self {
        Self {
            level: Level::of(load),
            held: summary.passed,
            interrupted: summary.interrupted,
            figures: summary.figures.clone(),
            failures: summary.failures.clone(),
            verify: summary.verify.clone(),
            requirements: summary.requirements.clone(),
            client_limit: summary.client_limit,
        }
    }
}

/// The summary of the highest step that held, or else of the first, with the ramp attached.
/// `held` are the steps before `last`.
pub(crate) fn ramp_summary(loads: &[Load], mut held: Vec<Summary>, last: Summary) -> Summary {
    let summaries = loads.iter().zip(held.iter().chain([&last]));
    let steps: Vec<RampStep> = summaries
        .map(|(load, summary)| RampStep::new(load, summary))
        .collect();
    let outcome = if last.interrupted {
        Outcome::Interrupted
    } else if last.passed {
        Outcome::LastStepHeld
    } else if held.is_empty() {
        Outcome::FirstStepFailed
    } else if last.client_limit.is_some() {
        Outcome::ClientLimited
    } else {
        Outcome::LimitFound
    };
    let interrupted = last.interrupted;
    // Refusing too much load is a limit. Losing an accepted file is a fault at any load.
    let kept_every_file = last.verify.as_ref().is_none_or(Verification::is_clean);
    let mut summary = held.pop().filter(|_| !last.passed).unwrap_or(last);
    summary.interrupted = interrupted;
    summary.passed &= kept_every_file && !interrupted;
    summary.ramp = Some(Ramp {
        raises: match loads.iter().any(|load| load.rate.is_some()) {
            true => "rate",
            false => "connections",
        },
        outcome,
        most_held: steps.iter().rfind(|step| step.held).map(|step| step.level),
        steps,
    });
    summary
}
