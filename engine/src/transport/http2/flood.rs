//! Ends a client whose frames cost work and bring none. It reads no clock.
//!
//! Each frame takes from an allowance. Time, bodies' bytes in either direction and requests that
//! are answered give back.

use tokio::time::Instant;

use crate::http::{FrameHead, FrameKind};

/// In frames, as are the others.
const MOST: usize = 20_000;
const EACH_SECOND: f64 = 2_000.0;
/// A stream that is opened or reset starts or ends a task, and perhaps a hook.
const STREAM_COST: usize = 20;
/// So many bytes of a body pay for one frame.
const BYTES_FOR_FRAME: usize = 32;

pub(super) struct Allowance {
    left: usize,
    refilled_at: Instant,
}

impl Allowance {
    pub(super) fn new(now: Instant) -> Self {
        Self {
            left: MOST,
            refilled_at: now,
        }
    }

    /// False if the frame is one too many.
    pub(super) fn take(&mut self, frame: FrameHead) -> bool {
        let cost = match frame.kind {
            FrameKind::Headers { .. } | FrameKind::Reset => STREAM_COST,
            FrameKind::Data { .. } => {
                self.note_payload(frame.len);
                1
            }
            _ => 1,
        };
        let left = self.left.checked_sub(cost);
        self.left = left.unwrap_or(0);
        left.is_some()
    }

    pub(super) fn note_time(&mut self, now: Instant) {
        let earned = ((now - self.refilled_at).as_secs_f64() * EACH_SECOND) as usize;
        if earned > 0 {
            self.refilled_at = now;
            self.give(earned);
        }
    }

    pub(super) fn note_payload(&mut self, len: usize) {
        self.give(len / BYTES_FOR_FRAME);
    }

    /// Pays for its head, for trailers or a reset, and for a few small frames.
    pub(super) fn note_answer(&mut self) {
        self.give(3 * STREAM_COST);
    }

    fn give(&mut self, frames: usize) {
        self.left = self.left.saturating_add(frames).min(MOST);
    }
}
