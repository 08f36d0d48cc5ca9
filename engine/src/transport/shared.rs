//! What all of a worker's connections have in common.

use std::rc::Rc;
use std::time::Duration;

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

pub(crate) struct Transport {
    pub(super) io: Rc<Io>,
    pub(super) bounds: Bounds,
    /// They know how the application spells a setting.
    limits: Limits,
}

impl Transport {
    pub(crate) fn new(io: Rc<Io>, bounds: Bounds, limits: Limits) -> Self {
        Self { io, bounds, limits }
    }

    /// A builder method's name as a refusal should give it.
    pub(super) fn setting(&self, method: &str) -> String {
        self.limits.setting(method)
    }
}
