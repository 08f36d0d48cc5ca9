//! Joins the summaries of a ramp's steps into one.

use super::steps::{Level, Outcome, Ramp, RampStep};
use crate::load::Load;
use crate::report::causes::Verification;
use crate::report::summary::Summary;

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
