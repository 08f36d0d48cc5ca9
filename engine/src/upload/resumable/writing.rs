//! The rules for a request that writes to an upload: how far it may go, when it saves, and when it
//! gives way to another.

use std::time::Duration;

use tokio::time::{Instant, sleep_until};

use super::session::Session;
use crate::api::{Headers, ProblemKind};
use crate::store::Lock;
use crate::transport::Body;
use crate::{Problem, Request, TimeConstant};

/// How long a writer goes on once another request wants the upload. Bytes that arrived before its
/// connection broke are read in that time.
static HAND_OVER_TIME: TimeConstant =
    TimeConstant::new("hand_over_time", Duration::from_millis(200));
/// A long body's progress is saved when both this much time and this many bytes have passed, so
/// that a crash costs little of it.
static SAVE_INTERVAL: TimeConstant = TimeConstant::new("save_interval", Duration::from_secs(2));
const SAVE_BYTES: u64 = 4 << 20;

/// Gives the status and headers of the interim reply that tells a saved offset, if there is one.
pub(super) type Report<'a> = &'a dyn Fn(u64) -> Option<(u16, Headers)>;

pub(super) struct Writing<'a> {
    saved_at: Instant,
    wanted_since: Option<Instant>,
    report: Report<'a>,
}

impl<'a> Writing<'a> {
    pub(super) fn begin(report: Report<'a>) -> Self {
        Self {
            saved_at: Instant::now(),
            wanted_since: None,
            report,
        }
    }

    pub(super) fn is_save_due(&self, unsaved: u64) -> bool {
        unsaved >= SAVE_BYTES && self.saved_at.elapsed() >= SAVE_INTERVAL.get()
    }

    /// Says that the bytes below `offset` are durable.
    pub(super) async fn note_save(&mut self, offset: u64, body: &mut Body<'_>) {
        self.saved_at = Instant::now();
        if let Some((status, headers)) = (self.report)(offset) {
            body.send_interim(status, &headers).await;
        }
    }

    /// Ends when the body should be given up for another request.
    pub(super) async fn hand_over(&mut self, lock: &Lock) -> Problem {
        if self.wanted_since.is_none() {
            lock.wanted().await;
        }
        let since = *self.wanted_since.get_or_insert_with(Instant::now);
        // A timer that is due fires only when the worker next waits, and a fast body might outrun it.
        if since.elapsed() < HAND_OVER_TIME.get() {
            sleep_until(since + HAND_OVER_TIME.get()).await;
        }
        taken_over()
    }
}

pub(super) fn taken_over() -> Problem {
    Problem::of(
        ProblemKind::UploadTakenOver,
        "another request has taken over this upload; ask for its offset",
    )
}

/// Refuses an upload of `len` bytes that the request's limits do not allow. However many requests
/// bring it, it counts as one.
pub(crate) fn check_size(request: &Request, len: u64) -> Result<(), Problem> {
    request.limits.check_file_size(len)?;
    Ok(request.limits.check_request_size(len)?)
}

impl Session<'_> {
    /// Refuses to let the upload grow to `len` bytes.
    pub(crate) fn check_growth(&self, len: u64) -> Result<(), Problem> {
        match self.record.length {
            Some(length) if len > length => Err(Problem::of(
                ProblemKind::LengthExceeded,
                format!("the body goes beyond the upload's length of {length} bytes"),
            )),
            _ => check_size(self.locked.request, len),
        }
    }

    /// Says that a request which was to bring the upload's end has ended at `end`.
    pub(super) fn end_at(&mut self, end: u64) -> Result<(), Problem> {
        self.check_growth(end)?;
        match *self.record.length.get_or_insert(end) {
            length if length == end => Ok(()),
            length => Err(Problem::of(
                ProblemKind::InconsistentLength,
                format!("the upload is said to be complete with {end} of its {length} bytes"),
            )),
        }
    }
}
