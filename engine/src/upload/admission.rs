//! Reads from an upload's head what kind of body follows, and refuses what the head already
//! shows to be hopeless, before the client is asked for a byte of it.

use super::read::decoder::{BodyDecoder, Coding};
use super::read::digest::{Claimed, Subject};
use super::read::intake::Intake;
use super::resumable::saving::Saving;
use super::resumable::session::{Interim, Session};
use super::resumable::target::{file_head, target_of};
use super::write::parts::{Parts, Shape};
use super::write::screen::Screen;
use crate::api::{Exchange, ProblemKind, Target};
use crate::form::{
    Decoder, FileNames, FormCheck, Limits, OnReject, PartHead, disposition_filename, is_form_data,
};
use crate::http::{is_coding, whole_len};
use crate::inflate::{Inflater, Wrapping};
use crate::io::{Block, Lane};
use crate::store::{Rule, Store};
use crate::transport::Body;
use crate::{Problem, Request};

/// A smaller body costs less to read than its path does to look at twice.
const PRECHECKED_LEN: u64 = 256 << 10;
/// The same for a path that nothing but a folder in its way, or a file in its folder's, would refuse.
const PRECHECKED_LEN_UNCONDITIONAL: u64 = 4 << 20;

/// What a request brings, as its dialect has read that from its head.
pub(crate) enum Brings<'s, 'r> {
    /// A whole upload: a form, or one file.
    All(Target),
    /// One whole file, which can be resumed if its body breaks off. The interim reply tells the URL.
    AllResumably(Target, &'s mut Session<'r>, Interim),
    /// The next bytes of a resumable upload, which must have these digests.
    More(&'s mut Session<'r>, Claimed),
    /// No bytes. The resumable upload has all of them, and has yet to be stored.
    OnlyTheEnd(&'s mut Session<'r>),
}

/// The stages that a body's bytes pass, in order. `receive` drives them.
pub(super) struct Upload<'u, 'r, 'b, 's> {
    pub(super) intake: Intake<'u, 'b>,
    /// The last read, until its bytes are on their way to the disk.
    pub(super) block: Block,
    pub(super) decoder: BodyDecoder,
    /// Finds the fields and files in the decoded bytes.
    pub(super) parser: Decoder,
    pub(super) parts: Parts<'u, 'r>,
    /// Only for a resumable upload.
    pub(super) saving: Option<Saving<'u, 's>>,
}

pub(super) async fn admit<'u, 'r, 'b, 's>(
    exchange: &'u mut Exchange<'r>,
    body: &'u mut Body<'b>,
    brings: Brings<'u, 's>,
) -> Result<Upload<'u, 'r, 'b, 's>, Problem> {
    let (session, claimed) = match brings {
        Brings::All(target) => return admit_whole(exchange, body, target, None).await,
        Brings::AllResumably(target, session, announcement) => {
            let saving = Saving::new(session, Some(announcement));
            return Box::pin(admit_whole(exchange, body, target, Some(saving))).await;
        }
        Brings::More(session, claimed) => (session, Some(claimed)),
        Brings::OnlyTheEnd(session) => (session, None),
    };
    Box::pin(admit_rest(exchange, body, session, claimed)).await
}

/// For a request that goes on with a resumable upload. `claimed` is `None` if its body is not to be read.
async fn admit_rest<'u, 'r, 'b, 's>(
    exchange: &'u mut Exchange<'r>,
    body: &'u mut Body<'b>,
    session: &'u mut Session<'s>,
    claimed: Option<Claimed>,
) -> Result<Upload<'u, 'r, 'b, 's>, Problem> {
    let (request, record, reads_body) = (exchange.request, &session.record, claimed.is_some());
    let len = body.total().filter(|_| reads_body).unwrap_or(0);
    let end = record.offset.saturating_add(len);
    session.check_growth(end.max(record.length.unwrap_or(0)))?;
    if reads_body {
        request.context.check_space(len).await?;
    }
    // The session holds the upload to its limits, and the screen to its filters.
    let unlimited = Limits::default().max_file_size(u64::MAX);
    let parser = Decoder::single(file_head(record), unlimited.max_request_size(u64::MAX), 0);
    let (target, meta) = (target_of(record), record.meta.clone());
    exchange.place = None;
    Ok(Upload {
        intake: Intake::new(request, body, reads_body),
        block: Block::default(),
        decoder: BodyDecoder::new(request, Coding::Identity, claimed.unwrap_or_default()),
        parser,
        parts: Parts::new(exchange, Shape::Continued, target, meta),
        saving: Some(Saving::new(session, None)),
    })
}

async fn admit_whole<'u, 'r, 'b, 's>(
    exchange: &'u mut Exchange<'r>,
    body: &'u mut Body<'b>,
    target: Target,
    saving: Option<Saving<'u, 's>>,
) -> Result<Upload<'u, 'r, 'b, 's>, Problem> {
    let request = exchange.request;
    let (context, length) = (&request.context, request.content_length());
    body.require_length(&request.head)?;
    context.check_running()?;
    // Other multipart types are files in their own right, such as a saved page.
    let is_read_as_form = |kind: &&[u8]| matches!(target, Target::Folder(_)) || is_form_data(kind);
    let form_type = request.form_type().filter(is_read_as_form);
    let is_form = form_type.is_some();
    let (coding, content_encoding) = choose_coding(request, is_form)?;
    let is_as_sent = matches!(coding, Coding::Identity);
    let (parser, screen) = choose_parser(request, &target, form_type)?;
    check_length(request, is_form, is_as_sent)?;

    let target = as_store_sees(request, target);
    let publication = match (&target, &context.shared.store) {
        (Target::Exact(path, _), Some(_)) => context.shared.live.publish(path, &content_encoding),
        _ => None,
    };
    // An encoder would not stop for a refusal.
    let is_encoder = publication.is_some() && matches!(target, Target::Exact(_, Rule::Replace));
    let prechecked_len = match target {
        _ if request.precondition().is_some() => PRECHECKED_LEN,
        Target::Exact(_, Rule::Replace) | Target::Folder(_) => PRECHECKED_LEN_UNCONDITIONAL,
        Target::Exact(..) => PRECHECKED_LEN,
    };
    if request.head.expects_continue || length.map_or(!is_encoder, |len| len > prechecked_len) {
        check_target(request, target.clone()).await?;
    }
    context.check_space(length.unwrap_or(0)).await?;

    // Where the body is the file, one pass serves the client's digest and the receipt.
    let is_of_file = |name: &str| match is_form {
        true => Claimed::subject_of(name) == Some(Subject::File),
        false => is_as_sent,
    };
    let of_body = Claimed::read(request.headers().filter(|(name, _)| !is_of_file(name)))?;
    let of_file = Claimed::read(request.headers().filter(|(name, _)| is_of_file(name)))?;
    let shape = if is_form { Shape::Form } else { Shape::Raw };
    let mut parts = Parts::new(exchange, shape, target, request.checked(&request.meta)?);
    (parts.file_claim, parts.content_encoding) = (of_file, content_encoding);
    (parts.screen, parts.publication) = (screen, publication);
    Ok(Upload {
        intake: Intake::new(request, body, true),
        block: Block::default(),
        decoder: BodyDecoder::new(request, coding, of_body),
        parser,
        parts,
        saving,
    })
}

/// How the body is decoded, and the encoding that its file keeps if it is not.
fn choose_coding(request: &Request, is_form: bool) -> Result<(Coding, Option<String>), Problem> {
    let codings: Vec<_> = codings(request).collect();
    if codings.is_empty() {
        return Ok((Coding::Identity, None));
    }
    let coding = String::from_utf8_lossy(&codings.join(&b", "[..])).into_owned();
    if request.context.settings().inflate && Wrapping::of_coding(&coding) == Some(Wrapping::Gzip) {
        return Ok((Coding::Gzip(Box::new(Inflater::of(Wrapping::Gzip))), None));
    }
    let what = match is_form {
        true => "a multipart body",
        // A download is decoded, so a type filter would be judging other bytes than anyone gets.
        false if request.limits.filters_files() && is_coding(&coding) => {
            "under a type filter, a body"
        }
        false => return Ok((Coding::Identity, Some(coding))),
    };
    let setting = request.context.setting("inflate");
    let detail = format!(
        "{what} with Content-Encoding {coding:?} cannot be read; only gzip can, and only with {setting}"
    );
    Err(Problem::of(ProblemKind::EncodingNotSupported, detail))
}

fn choose_parser<'r>(
    request: &'r Request,
    target: &Target,
    form_type: Option<&[u8]>,
) -> Result<(Decoder, Option<Screen<'r>>), Problem> {
    let limits = request.limits.clone();
    let Some(form_type) = form_type else {
        let head = raw_head(request, target)?;
        limits.check_name_and_label(&head)?;
        let has_name = head.filename() != Some("");
        let content_type = request.head.header("content-type");
        let check = content_type.and_then(|kind| FormCheck::for_type(kind, has_name));
        let parser = Decoder::single(head, limits, request.peek);
        return Ok((parser, check.map(Screen::NoForm)));
    };
    let (limits, names) = match target {
        Target::Folder(_) => (limits, file_names(request)),
        Target::Exact(path, _) => {
            let name = FileNames::Fixed(path.split().1.to_owned());
            (limits.on_reject(OnReject::Fail), name)
        }
    };
    let parser = Decoder::form(form_type, limits, request.peek)?;
    Ok((parser.with_file_names(names), None))
}

/// Refuses a body that is too long, or that says that it is not all of its file.
fn check_length(request: &Request, is_form: bool, is_as_sent: bool) -> Result<(), Problem> {
    let length = request.content_length();
    if let Some(length) = length.filter(|_| is_as_sent) {
        request.limits.check_request_size(length)?;
        if !is_form {
            request.limits.check_file_size(length)?;
        }
    }
    let is_whole = |range| whole_len(range).is_some_and(|len| is_form || length == Some(len));
    if !request.header("content-range").is_none_or(is_whole) {
        return Err(Problem::of(
            ProblemKind::PartialUpload,
            "by its Content-Range, the body is not a whole file; send all of it at once, or use tus",
        ));
    }
    Ok(())
}

/// aiohttp percent-encodes a file's name by default. For other clients, `%` is itself.
fn file_names(request: &Request) -> FileNames {
    match request.header("user-agent") {
        Some(agent) if agent.contains("aiohttp/") => FileNames::PercentEncoded,
        _ => FileNames::AsSent,
    }
}

/// Those of the body's content codings that change it.
pub(crate) fn codings(request: &Request) -> impl Iterator<Item = &[u8]> {
    let all = request.head.list("content-encoding");
    all.filter(|item| !item.is_empty() && !item.eq_ignore_ascii_case(b"identity"))
}

/// A spool cannot see that a file is missing, so there the handler's word must do.
pub(crate) fn as_store_sees(request: &Request, target: Target) -> Target {
    let store = request.context.shared.store.as_ref();
    match target {
        Target::Exact(path, Rule::ReplaceOnly) if store.is_some_and(|store| store.is_spool) => {
            Target::Exact(path, Rule::Replace)
        }
        other => other,
    }
}

/// Refuses now what the commit would refuse, to spare the client its body.
pub(crate) async fn check_target(request: &Request, target: Target) -> Result<(), Problem> {
    if matches!(target, Target::Folder(None)) {
        return Ok(());
    }
    let mut precondition = request.precondition();
    let look = move |store: &Store| {
        if let Some(precondition) = &mut precondition {
            // A spool's handler may not have looked elsewhere yet.
            precondition.hold_elsewhere = store.is_spool;
        }
        Ok(match target {
            Target::Exact(path, rule) => store.precheck(&path, rule, precondition.as_ref()),
            Target::Folder(folder) => folder.map_or(Ok(()), |own| store.precheck_folder(&own)),
        })
    };
    let verdict = request.ask_store(Lane::Read, look).await;
    Ok(verdict.map_err(Problem::storage)?.unwrap_or(Ok(()))?)
}

/// The name that the client has given a raw body.
pub(crate) fn raw_name(request: &Request) -> Result<Option<String>, Problem> {
    let header = request.head.header("content-disposition");
    let name = header.map(|header| disposition_filename(header, &request.limits));
    Ok(name
        .transpose()?
        .flatten()
        .or_else(|| request.query("filename")))
}

fn raw_head(request: &Request, target: &Target) -> Result<PartHead, Problem> {
    let name = match target {
        // The path's name is the one that the file will have, so it is the one that filters judge.
        Target::Exact(path, _) => Some(path.split().1.to_owned()),
        Target::Folder(_) => raw_name(request)?,
    };
    Ok(PartHead::for_body(
        name.as_deref(),
        request.header("content-type"),
    ))
}
