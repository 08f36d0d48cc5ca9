//! The results of a ramp: its steps, and the most that held.

use std::fmt;

use serde::Serialize;

use crate::figures::Figures;
use crate::judge::Finding;
use crate::load::Load;
use crate::report::causes::{Cause, Verification};
use crate::report::client_limit::ClientLimit;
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
pub(crate) struct Ramp {
    pub(super) raises: &'static str,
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
