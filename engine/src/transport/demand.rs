//! What the reader of a body asks of a read.

use std::time::Duration;

use super::planner::{MAX_DELAY, PROMPT_DELAY};

/// Heads are read in steps of this size, and so is the opening of a large body.
pub(super) const SMALL_READ: usize = 4 << 10;
/// This much of a large body is read in small steps, until its first file has begun.
pub(super) const OPENING: u64 = 32 << 10;

#[derive(Clone, Copy)]
pub(crate) struct Demand {
    /// Where in its buffer the payload should start, if a file has begun.
    pub(crate) position: Option<usize>,
    /// Whether someone is waiting to see the next bytes.
    pub(crate) is_urgent: bool,
    /// Whether they are waited for so keenly that none may gather.
    pub(crate) is_watched: bool,
}

impl Demand {
    pub(crate) const NO_FILE: Self = Self {
        position: None,
        is_urgent: true,
        is_watched: false,
    };

    /// Whether to read a little, at once. First bytes may earn a refusal, and a file that begins in
    /// the middle of a buffer has to be moved.
    pub(super) fn is_opening(self, received: u64, remaining: Option<u64>) -> bool {
        (received == 0 || (self.position.is_none() && received < OPENING))
            && remaining.is_none_or(|len| len > 8 * OPENING)
    }

    /// The longest that bytes may go unread. They are credited when they are read, so a long delay
    /// would stretch a short timeout.
    pub(super) fn longest_delay(self, idle_timeout: Duration) -> Duration {
        match self.is_urgent {
            true => PROMPT_DELAY,
            false => MAX_DELAY,
        }
        .min(idle_timeout / 8)
    }
}
