//! A request that creates an upload, with all of its bytes, some or none.

use super::headers::{
    self, body_digests, creation, has_body_type, is_complete, is_whole, length, version_to_offer,
};
use super::replies::{self, announcement, interop, progress};
use super::version::Version;
use crate::api::{Exchange, ProblemKind, Target};
use crate::store::UploadRecord;
use crate::transport::Body;
use crate::upload::{
    Claimed, LockedUpload, OneShot, Session, as_store_sees, check_size, check_target, file_head,
    receive,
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
            Ok(()) => Box::pin(receive(exchange, body, target, None)).await,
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
        return Box::pin(receive(exchange, body, target, None)).await;
    }
    let locked = LockedUpload::fresh(request).await?;
    let url = locked.url();
    let announcement = announcement(request, version, &url);
    let report = |offset| progress(version, Some(&url), offset);

    let (session, result) = if version.is_named && is_ordinary(request, &record) {
        let mut upload = OneShot::new(locked, record, announcement, &report);
        let result = upload.receive(exchange, body, target).await;
        if !upload.is_announced() {
            return result;
        }
        (upload.session, result)
    } else {
        let mut session = Session::new(locked, record);
        let claimed = Box::pin(open(&mut session, target)).await?;
        if version.is_named {
            body.send_interim(announcement.0, &announcement.1).await;
        }
        let first_part = async {
            let appended = match body.is_empty() {
                true => Ok(()),
                false => session.append(exchange, body, claimed, &report).await,
            };
            conclude(&mut session, exchange, version, appended, 201).await
        };
        let result = Box::pin(first_part).await;
        (session, result)
    };

    if !session.record.is_complete() || !version.locates_file() {
        exchange.reply_headers.push(("Location", url));
    }
    describe(&session, exchange, version, result).await
}

/// Admits an upload that is kept in `resumable/` from the start. Gives its first body's digests.
async fn open(session: &mut Session<'_>, target: Target) -> Result<Claimed, Problem> {
    let (request, record) = (session.locked.request, &session.record);
    request.release_later();
    request.limits.check_name_and_label(&file_head(record))?;
    session.check_growth(request.content_length().unwrap_or(0))?;
    let claimed = body_digests(request)?;
    check_target(request, target).await?;
    request
        .context
        .check_space(record.length.unwrap_or(0))
        .await?;
    session.save().await.map(|()| claimed)
}

/// Whether the request would be the same upload without the protocol's headers.
fn is_ordinary(request: &Request, record: &UploadRecord) -> bool {
    is_whole(request).unwrap_or(false) && record.fields.is_empty() && !has_body_type(request)
}

/// Stores the upload if what was `appended` has made it whole, and otherwise answers with `status`.
pub(super) async fn conclude(
    session: &mut Session<'_>,
    exchange: &mut Exchange<'_>,
    version: Version,
    appended: Result<(), Problem>,
    status: u16,
) -> Result<Outcome, Problem> {
    if let Err(problem) = appended {
        if problem.kind() == ProblemKind::LengthExceeded && version.drops_overlong() {
            session.locked.remove().await?;
        }
        return Err(problem);
    }
    Ok(match session.finish_if_whole(exchange).await? {
        Some(committed) => Outcome::committed(committed),
        None => Outcome::answered(Reply::new(status)),
    })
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
