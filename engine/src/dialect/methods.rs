//! What requests mean at an upload's own URL, in any dialect.

use crate::api::{Exchange, ProblemKind};
use crate::store::Committed;
use crate::transport::Body;
use crate::upload::{Brings, Session, receive};
use crate::{Problem, Request};

/// Some clients cannot send every method.
pub(super) fn method(request: &Request) -> &str {
    request
        .header("x-http-method-override")
        .filter(|_| request.method() == "POST")
        .unwrap_or(request.method())
}

pub(super) fn method_not_allowed() -> Problem {
    let detail = "an upload's URL takes HEAD, PATCH, DELETE and GET";
    Problem::of(ProblemKind::MethodNotAllowed, detail)
        .header("Allow", "GET, HEAD, PATCH, DELETE, OPTIONS")
}

/// Stores an upload that has all its bytes. Clients stop when they are told the full offset, so
/// this must come before any reply that tells it.
pub(super) async fn finish_if_whole(
    session: &mut Session<'_>,
    exchange: &mut Exchange<'_>,
    body: &mut Body<'_>,
) -> Result<Option<Committed>, Problem> {
    if !session.record.is_ready_at(session.record.offset) {
        return Ok(None);
    }
    Box::pin(receive(exchange, body, Brings::OnlyTheEnd(session))).await
}

pub(super) fn offset_mismatch(sent: u64, offset: u64) -> Problem {
    let detail = format!("Upload-Offset is {sent}, but the upload is at {offset}");
    Problem::of(ProblemKind::OffsetMismatch, detail)
}
