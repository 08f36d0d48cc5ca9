//! What all of a worker's connections have in common.

use std::rc::Rc;
use std::time::Duration;

use tokio::time::Instant;

use crate::form::Limits;
use crate::io::Io;

/// Longer waits end at multiples of this.
const TICK: Duration = Duration::from_millis(12);

/// The time and memory that clients may take. The builder documents each of these.
#[derive(Clone, Copy, Debug)]
pub(crate) struct Bounds {
    pub(crate) idle_timeout: Duration,
    pub(crate) head_timeout: Duration,
    pub(crate) min_rate: u64,
    pub(crate) memory_budget: usize,
}

pub(crate) struct Transport {
    pub(super) io: Rc<Io>,
    pub(super) bounds: Bounds,
    /// They know how the application spells a setting.
    limits: Limits,
    started: Instant,
}

impl Transport {
    pub(crate) fn new(io: Rc<Io>, bounds: Bounds, limits: Limits) -> Self {
        Self {
            io,
            bounds,
            limits,
            started: Instant::now(),
        }
    }

    /// Shortens a wait a little, so that those of many connections end in one wake-up.
    pub(super) fn align(&self, wait: Duration) -> Duration {
        if wait < 2 * TICK {
            return wait;
        }
        let beyond = (self.started.elapsed() + wait).as_nanos() % TICK.as_nanos();
        wait - Duration::from_nanos(beyond as u64)
    }

    /// A builder method's name as a refusal should give it.
    pub(super) fn setting(&self, method: &str) -> String {
        self.limits.setting(method)
    }
}
