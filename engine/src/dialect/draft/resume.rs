//! The requests to an upload's own URL: for its offset, to append to it, and to cancel it.

use super::create::{conclude, describe};
use super::headers::{
    self, BODY_TYPE, body_digests, has_body_type, invalid, is_complete, names_version, number,
    whole_digests,
};
use super::replies::{interop, progress};
use super::version::Version;
use crate::api::{Exchange, ProblemKind, receipt_reply};
use crate::dialect::methods::{finish_if_whole, method, method_not_allowed, offset_mismatch};
use crate::dialect::result::show;
use crate::transport::Body;
use crate::upload::{Brings, Claimed, Session, codings, receive};
use crate::{Outcome, Problem, Reply, Request, ResumableUpload};

pub(crate) async fn resume(
    exchange: &mut Exchange<'_>,
    body: &mut Body<'_>,
    first_version: u8,
    upload: ResumableUpload,
) -> Result<Outcome, Problem> {
    let request = exchange.request;
    let method = method(request);
    if method == "GET" && !headers::version(request).is_ok_and(Version::gets_offset) {
        return show(request, &upload.record).map(Outcome::answered);
    }
    let version = version_for(request, first_version)?;
    exchange.reply_headers.extend(interop(version));
    match method {
        "GET" | "HEAD" => refuse_stray_headers(request, version)?,
        "PATCH" => request.context.check_running()?,
        "DELETE" => refuse_stray_headers(request, version).and(request.context.check_running())?,
        _ => return Err(method_not_allowed()),
    }
    let mut session = Session::resume(request, upload.id).await?;
    let result = match method {
        "PATCH" => append(&mut session, exchange, body, version).await,
        "DELETE" => {
            session.locked.remove().await?;
            return Ok(Outcome::answered(Reply::new(204)));
        }
        _ => offset(&mut session, exchange, body).await,
    };
    describe(&session, exchange, version, result).await
}

/// A phone may have been updated since it created the upload.
fn version_for(request: &Request, first: u8) -> Result<Version, Problem> {
    let version = match request.header("tus-resumable") {
        _ if names_version(request) => headers::version(request),
        None => Ok(Version::unnamed(first)),
        Some(_) => Err("it speaks tus, and the upload was created by the IETF's protocol".into()),
    };
    version.map_err(|reason| invalid(format!("this request cannot be served, since {reason}")))
}

fn refuse_stray_headers(request: &Request, version: Version) -> Result<(), Problem> {
    let names = [
        "Upload-Offset",
        "Upload-Complete",
        "Upload-Incomplete",
        "Upload-Length",
    ];
    match names
        .into_iter()
        .find(|name| request.header(name).is_some())
    {
        Some(name) if version.forbids_stray_headers() => Err(invalid(format!(
            "a {} must not have {name}",
            method(request)
        ))),
        _ => Ok(()),
    }
}

async fn offset(
    session: &mut Session<'_>,
    exchange: &mut Exchange<'_>,
    body: &mut Body<'_>,
) -> Result<Outcome, Problem> {
    let committed = finish_if_whole(session, exchange, body).await?;
    let mut reply = Reply::new(204).header("Cache-Control", "no-store");
    if let Some(length) = session.record.length {
        reply = reply.header("Upload-Length", length.to_string());
    }
    Ok(Outcome::answered(reply).with_receipt(committed.map(|committed| committed.receipt)))
}

async fn append(
    session: &mut Session<'_>,
    exchange: &mut Exchange<'_>,
    body: &mut Body<'_>,
    version: Version,
) -> Result<Outcome, Problem> {
    let request = exchange.request;
    check_body(request, version)?;
    let sent =
        number(request, "Upload-Offset")?.ok_or_else(|| invalid("a PATCH needs Upload-Offset"))?;
    let is_ending = is_complete(request)?.or(version.completes_by_default().then_some(true));
    let is_ending = is_ending.ok_or_else(|| invalid("a PATCH needs Upload-Complete"))?;
    let record = &mut session.record;
    if record.is_complete() && !version.replays_receipt() {
        return Err(completed());
    } else if sent != record.offset {
        let problem = offset_mismatch(sent, record.offset).with_member("provided-offset", sent);
        return Err(problem.with_member("expected-offset", record.offset));
    }
    // Nothing else would show that the end of the file is missing.
    if is_ending && record.length.is_none() && number(request, "Upload-Length")?.is_none() {
        body.require_length(&request.head)?;
    }
    let end = sent.saturating_add(request.content_length().unwrap_or(0));
    if !record.is_complete()
        && record.length.is_some_and(|length| end > length)
        && version.drops_overlong()
    {
        let overlong = session.check_growth(end).map(|()| None);
        return conclude(session, version, overlong, 400).await;
    }
    let length = headers::length(request, sent, is_ending, record.length)?;
    if let Some(receipt) = &record.receipt {
        let reply = receipt_reply(201, receipt);
        return confirm(session, body, is_ending)
            .await
            .map(|()| Outcome::answered(reply));
    }
    let (claimed, digests) = (body_digests(request)?, whole_digests(request, false)?);
    record.length = length;
    Claimed::keep_more(&mut record.digests, digests)?;
    record.dialect.set_ending(is_ending);
    session.report = Box::new(move |offset| progress(version, None, offset));
    let received = receive(exchange, body, Brings::More(session, claimed)).await;
    conclude(session, version, received, version.append_status()).await
}

/// An upload that is stored takes no bytes, but it may yet have to be called complete.
async fn confirm(
    session: &mut Session<'_>,
    body: &mut Body<'_>,
    is_ending: bool,
) -> Result<(), Problem> {
    match session.refuse_bytes(body).await {
        Err(problem) if problem.kind() == ProblemKind::LengthExceeded => return Err(completed()),
        other => other?,
    }
    if is_ending && !session.record.is_complete() {
        session.record.dialect.set_ending(true);
        session.save().await?;
    }
    Ok(())
}

fn check_body(request: &Request, version: Version) -> Result<(), Problem> {
    if version.has_media_type() && !has_body_type(request) && request.content_length() != Some(0) {
        let detail = format!("the body of a PATCH needs Content-Type: {BODY_TYPE}");
        return Err(
            Problem::of(ProblemKind::WrongContentType, detail).header("Accept-Patch", BODY_TYPE)
        );
    }
    if codings(request).next().is_some() {
        let detail = "the body of a PATCH cannot have a Content-Encoding";
        return Err(Problem::of(ProblemKind::EncodingNotSupported, detail));
    }
    Ok(())
}

fn completed() -> Problem {
    let detail = "the upload is complete and stored; a GET of its URL gives the receipt";
    Problem::of(ProblemKind::UploadCompleted, detail)
}
