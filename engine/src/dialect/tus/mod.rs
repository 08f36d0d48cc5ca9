//! The tus 1.0.0 protocol: its methods, status codes and reply headers.

mod headers;

use std::pin::pin;

use super::methods::{finish_if_whole, method, method_not_allowed, offset_mismatch};
use super::result::show;
use crate::api::{Exchange, ProblemKind, Target};
use crate::checksum::Checksum;
use crate::store::{Creation, Role, UploadRecord};
use crate::transport::Body;
use crate::upload::{
    Brings, Claimed, HeldPieces, Session, check_size, check_target, file_head, join, receive,
};
use crate::{Outcome, Problem, Receipt, Reply, Request, ResumableUpload, StorePath};
pub(super) use headers::creation;
use headers::{VERSION, check_version, invalid, number};

const EXTENSIONS: &str = "creation,creation-with-upload,creation-defer-length,expiration,checksum,termination,concatenation";

impl Reply {
    /// Adds the headers with which a tus server answers `OPTIONS`: its version, its extensions,
    /// and the largest upload that the request's limits allow.
    pub fn tus_capabilities(self, request: &Request) -> Self {
        let limits = request.limits();
        self.header("Tus-Version", VERSION)
            .header("Tus-Extension", EXTENSIONS)
            .header(
                "Tus-Max-Size",
                limits
                    .file_size_limit()
                    .min(limits.request_size_limit())
                    .to_string(),
            )
            .header(
                "Tus-Checksum-Algorithm",
                Checksum::ALL.map(Checksum::name).join(","),
            )
            .in_tus()
    }

    /// Every reply to a tus client names the version, whoever made the reply.
    pub(super) fn in_tus(self) -> Self {
        if self.has_header("tus-resumable") {
            self
        } else {
            self.header("Tus-Resumable", VERSION)
        }
    }
}

pub(crate) async fn create(
    exchange: &mut Exchange<'_>,
    body: &mut Body<'_>,
    folder: Option<StorePath>,
) -> Result<Outcome, Problem> {
    let request = exchange.request;
    check_version(request)?;
    request.context.check_running()?;
    let (record, pieces) = creation(request, folder)?;
    if !record.is_piece() {
        request.limits.check_name_and_label(&file_head(&record))?;
    }
    check_target(request, Target::Folder(record.folder.clone())).await?;
    // Some clients and proxies send even an empty body in chunks.
    let has_bytes = match request.content_length() {
        Some(len) => len > 0,
        None if request.header("content-type").is_none() => false,
        None if record.role != Role::Joined && headers::has_body_type(request) => true,
        None => {
            request
                .bounded(pin!(body.has_payload(request.idle_timeout)))
                .await?
        }
    };
    let chunk = has_bytes
        .then(|| headers::chunk(request, &record))
        .transpose()?;
    let (mut session, pieces) = if record.role == Role::Joined {
        if chunk.is_some() {
            return Err(final_is_fixed());
        }
        Box::pin(join(request, record, &pieces)).await?
    } else {
        let length = record.length.unwrap_or(0);
        check_size(request, length)?;
        request.context.check_space(length).await?;
        let mut session = Session::fresh(request, record).await?;
        session.create(Creation::Durable).await?;
        (session, HeldPieces::default())
    };
    let receipt = match advance(&mut session, exchange, body, chunk).await {
        Ok(receipt) => receipt,
        Err(problem) => {
            // Nobody has been told the URL. Only a concatenation can be asked for again.
            if session.record.role != Role::Joined {
                let _ = session.locked.remove().await;
            }
            return Err(problem);
        }
    };
    let reply = progress_reply(201, &session.record).header("Location", session.locked.url());
    pieces.spend().await;
    Ok(Outcome::answered(reply).with_receipt(receipt))
}

pub(super) async fn resume(
    exchange: &mut Exchange<'_>,
    body: &mut Body<'_>,
    upload: ResumableUpload,
) -> Result<Outcome, Problem> {
    let request = exchange.request;
    let method = method(request);
    match method {
        "GET" => return show(request, &upload.record).map(Outcome::answered),
        "HEAD" | "PATCH" | "DELETE" => check_version(request)?,
        _ => return Err(method_not_allowed()),
    }
    if method != "HEAD" {
        request.context.check_running()?;
    }
    match method {
        "HEAD" => head(Session::resume(request, upload.id).await?, exchange, body).await,
        "PATCH" => patch(upload, exchange, body).await,
        _ => {
            let session = Session::resume(request, upload.id).await?;
            session.locked.remove().await?;
            Ok(Outcome::answered(Reply::new(204)))
        }
    }
}

async fn head(
    mut session: Session<'_>,
    exchange: &mut Exchange<'_>,
    body: &mut Body<'_>,
) -> Result<Outcome, Problem> {
    let receipt = advance(&mut session, exchange, body, None).await?;
    let record = session.record;
    let reply = match record.length {
        Some(length) => progress_reply(200, &record).header("Upload-Length", length.to_string()),
        None => progress_reply(200, &record).header("Upload-Defer-Length", "1"),
    };
    let reply = record
        .echo
        .into_iter()
        .fold(reply, |reply, (name, value)| reply.header(name, value));
    Ok(Outcome::answered(reply.header("Cache-Control", "no-store")).with_receipt(receipt))
}

async fn patch(
    upload: ResumableUpload,
    exchange: &mut Exchange<'_>,
    body: &mut Body<'_>,
) -> Result<Outcome, Problem> {
    let request = exchange.request;
    if upload.record.role == Role::Joined {
        return Err(final_is_fixed());
    }
    let chunk = headers::chunk(request, &upload.record)?;
    let offset =
        number(request, "Upload-Offset")?.ok_or_else(|| invalid("a PATCH needs Upload-Offset"))?;
    let length = number(request, "Upload-Length")?;
    let mut session = Session::resume(request, upload.id).await?;
    if offset != session.record.offset {
        return mismatch(session, exchange, body, offset).await;
    }
    let record = &mut session.record;
    let is_closed = record.has_all_bytes();
    match (record.length, length) {
        (Some(known), Some(length)) if known != length => {
            return Err(invalid(format!("Upload-Length cannot change from {known}")));
        }
        (None, Some(length)) if length < offset => {
            return Err(invalid(format!(
                "Upload-Length is less than the {offset} bytes that have arrived"
            )));
        }
        _ => record.length = record.length.or(length),
    }
    if is_closed {
        session.refuse_bytes(body).await?;
    }
    let receipt = advance(&mut session, exchange, body, (!is_closed).then_some(chunk)).await?;
    Ok(Outcome::answered(progress_reply(204, &session.record)).with_receipt(receipt))
}

/// TUSKit does not ask for the offset between tries, and its older versions go on from the one in
/// this reply. So the upload is finished first, as for `HEAD`.
async fn mismatch(
    mut session: Session<'_>,
    exchange: &mut Exchange<'_>,
    body: &mut Body<'_>,
    sent: u64,
) -> Result<Outcome, Problem> {
    let receipt = advance(&mut session, exchange, body, None).await?;
    let offset = session.record.offset;
    let problem = offset_mismatch(sent, offset).header("Upload-Offset", offset.to_string());
    match receipt {
        // The handler must hear of the file.
        Some(_) => Ok(Outcome::answered(problem.into_reply()).with_receipt(receipt)),
        None => Err(problem),
    }
}

/// Appends the body, if there is a `chunk`, and finishes the upload if that makes it whole.
async fn advance(
    session: &mut Session<'_>,
    exchange: &mut Exchange<'_>,
    body: &mut Body<'_>,
    chunk: Option<Claimed>,
) -> Result<Option<Receipt>, Problem> {
    let committed = match chunk {
        Some(claimed) => Box::pin(receive(exchange, body, Brings::More(session, claimed))).await?,
        None => finish_if_whole(session, exchange, body).await?,
    };
    Ok(committed.map(|committed| committed.receipt))
}

fn progress_reply(status: u16, record: &UploadRecord) -> Reply {
    Reply::new(status)
        .header("Upload-Offset", record.offset.to_string())
        .header(
            "Upload-Expires",
            httpdate::fmt_http_date(record.expires_at()),
        )
}

fn final_is_fixed() -> Problem {
    Problem::of(
        ProblemKind::FinalUpload,
        "a final upload has the bytes of its pieces, and takes no others",
    )
}
