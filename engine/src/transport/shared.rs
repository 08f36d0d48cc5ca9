//! What all of a worker's connections have in common.

use std::cell::Cell;
use std::rc::Rc;
use std::time::Duration;

use tokio::time::Instant;

use super::pace::Pace;
use super::planner::Planner;
use crate::Problem;
use crate::api::ProblemKind;
use crate::form::Limits;
use crate::io::Io;

/// The time and memory that clients may take. The builder documents each of these.
#[derive(Clone, Copy, Debug)]
pub(crate) struct Bounds {
    pub(crate) idle_timeout: Duration,
    pub(crate) head_timeout: Duration,
    pub(crate) min_rate: u64,
    pub(crate) memory_budget: usize,
}

impl Bounds {
    pub(super) fn pace(&self) -> Pace {
        Pace::new(self.idle_timeout, self.min_rate)
    }
}

pub(crate) struct Transport {
    pub(super) io: Rc<Io>,
    pub(super) bounds: Bounds,
    /// They know how the application spells a setting.
    limits: Limits,
    started: Instant,
    stagger: Cell<f64>,
}

impl Transport {
    pub(crate) fn new(io: Rc<Io>, bounds: Bounds, limits: Limits) -> Self {
        Self {
            io,
            bounds,
            limits,
            started: Instant::now(),
            stagger: Cell::new(0.0),
        }
    }

    /// For bytes that are expected from now on.
    pub(super) fn planner(&self) -> Planner {
        // Steps of the golden ratio spread any run of staggers evenly below 1.
        self.stagger.update(|last| (last + 0.618_034).fract());
        Planner::new(self.started, self.stagger.get(), Instant::now())
    }

    /// For a head that has taken `limit`, on a connection that may be silent for `idle`.
    pub(super) fn head_timed_out(&self, limit: Duration, idle: Duration) -> Problem {
        let setting = self.setting(match limit == idle {
            true => "idle_timeout",
            false => "head_timeout",
        });
        let limit = humantime::format_duration(limit);
        let detail = format!("the request head took longer than the {limit} set by {setting}");
        Problem::of(ProblemKind::HeadTimeout, detail)
    }

    /// A builder method's name as a refusal should give it.
    pub(super) fn setting(&self, method: &str) -> String {
        self.limits.setting(method)
    }
}
