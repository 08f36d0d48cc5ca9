//! A request that creates an upload, with all of its bytes, some or none.

use super::headers::{
    self, body_digests, creation, has_body_type, is_complete, is_whole, length, version_to_offer,
};
use super::replies::{self, announcement, interop, progress};
use super::version::Version;
use crate::api::{Exchange, ProblemKind, Target};
use crate::dialect::methods::finish_if_whole;
use crate::store::{Committed, Creation, UploadRecord};
use crate::transport::Body;
use crate::upload::{
    Brings, Claimed, Session, as_store_sees, check_size, check_target, file_head, receive,
};
use crate::{Outcome, Problem, Reply, Request};

/// Receives an upload, which is resumable if its request asks for that and it can be.
pub(crate) async fn offer(
    exchange: &mut Exchange<'_>,
    body: &mut Body<'_>,
    target: Target,
) -> Result<Outcome, Problem> {
    let request = exchange.request;
    let result = match version_to_offer(request) {
        Ok(version) => create(exchange, body, version, target).await,
        Err(reason) => match request.require_whole(&reason) {
            Ok(()) => receive_whole(exchange, body, target).await,
            Err(problem) => Err(problem),
        },
    };
    if let Ok(version) = headers::version(request) {
        // They are empty unless the request has made an upload, which they then describe.
        if exchange.reply_headers.is_empty() {
            exchange.reply_headers = match &result {
                Ok(_) => vec![version.completeness(true)],
                Err(problem) => replies::of_refusal(request, version, problem),
            };
        }
        exchange.reply_headers.extend(interop(version));
    }
    result
}

async fn receive_whole(
    exchange: &mut Exchange<'_>,
    body: &mut Body<'_>,
    target: Target,
) -> Result<Outcome, Problem> {
    let received = Box::pin(receive(exchange, body, Brings::All(target)));
    received.await.map(Outcome::of)
}

impl Request {
    /// Refuses a request that cannot be resumed, for `reason`, and says that there is more to come.
    pub(crate) fn require_whole(&self, reason: &str) -> Result<(), Problem> {
        if !self.speaks_draft() {
            return Ok(());
        }
        let is_first = self.header("upload-offset").is_none_or(|at| at == "0");
        // Nothing would hold such a body to the length that it has given.
        let may_be_short = self.header("upload-length").is_some()
            && self.content_length().is_none()
            && is_complete(self)?.is_none();
        if !is_first || may_be_short || !is_whole(self)? {
            let detail = format!(
                "this request is not a whole upload, and no other can follow it, since {reason}"
            );
            return Err(Problem::of(ProblemKind::PartialUpload, detail));
        }
        length(self, 0, true, None).map(drop)
    }
}

async fn create(
    exchange: &mut Exchange<'_>,
    body: &mut Body<'_>,
    version: Version,
    target: Target,
) -> Result<Outcome, Problem> {
    let request = exchange.request;
    request.context.check_running()?;
    if is_whole(request)? {
        body.require_length(&request.head)?;
    }
    let target = as_store_sees(request, target);
    let record = creation(request, version, &target)?;
    check_size(request, record.length.unwrap_or(0))?;
    // With no 104, its client could never come back for what had been kept. But only an upload's
    // record holds a chunked body to its `Upload-Length`.
    if !version.is_named && is_ordinary(request, &record) && record.length == body.total() {
        return receive_whole(exchange, body, target).await;
    }
    let is_one_request = version.is_named && is_ordinary(request, &record);
    let mut session = Session::fresh(request, record).await?;
    let url = session.locked.url();
    let (announcement, own_url) = (announcement(request, version, &url), url.clone());
    session.report = Box::new(move |offset| progress(version, Some(&own_url), offset));

    let result = if is_one_request {
        let brings = Brings::AllResumably(target, &mut session, announcement);
        match receive(exchange, body, brings).await {
            Err(problem) if !session.exists => return Err(problem),
            other => other.map(Outcome::of),
        }
    } else {
        let claimed = Box::pin(open(&mut session, target)).await?;
        if version.is_named {
            body.send_interim(announcement.0, &announcement.1).await;
        }
        let received = match body.is_empty() {
            true => finish_if_whole(&mut session, exchange, body).await,
            false => Box::pin(receive(exchange, body, Brings::More(&mut session, claimed))).await,
        };
        conclude(&session, version, received, 201).await
    };

    if !session.record.is_complete() || !version.locates_file() {
        exchange.reply_headers.push(("Location", url));
    }
    describe(&session, exchange, version, result).await
}

/// Creates an upload that is meant to take several requests. Gives its first body's digests.
async fn open(session: &mut Session<'_>, target: Target) -> Result<Claimed, Problem> {
    let (request, record) = (session.locked.request, &session.record);
    request.limits.check_name_and_label(&file_head(record))?;
    session.check_growth(request.content_length().unwrap_or(0))?;
    let claimed = body_digests(request)?;
    check_target(request, target).await?;
    request
        .context
        .check_space(record.length.unwrap_or(0))
        .await?;
    session.create(Creation::Durable).await.map(|()| claimed)
}

/// Whether the request would be the same upload without the protocol's headers.
fn is_ordinary(request: &Request, record: &UploadRecord) -> bool {
    is_whole(request).unwrap_or(false) && record.fields.is_empty() && !has_body_type(request)
}

/// The outcome of a request that brought some bytes: the receipt, or else an empty reply with `status`.
pub(super) async fn conclude(
    session: &Session<'_>,
    version: Version,
    received: Result<Option<Committed>, Problem>,
    status: u16,
) -> Result<Outcome, Problem> {
    match received {
        Ok(Some(committed)) => Ok(Outcome::committed(committed)),
        Ok(None) => Ok(Outcome::answered(Reply::new(status))),
        Err(problem)
            if problem.kind() == ProblemKind::LengthExceeded && version.drops_overlong() =>
        {
            session.locked.remove().await.and(Err(problem))
        }
        Err(problem) => Err(problem),
    }
}

/// Has the reply for `result` say where the upload stands.
pub(super) async fn describe(
    session: &Session<'_>,
    exchange: &mut Exchange<'_>,
    version: Version,
    result: Result<Outcome, Problem>,
) -> Result<Outcome, Problem> {
    exchange.reply_headers.extend(match result {
        Ok(_) => replies::of_success(session, version),
        Err(_) => replies::of_failure(session, version).await,
    });
    result
}
