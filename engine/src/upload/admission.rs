//! Reads from an upload's head what kind of body follows, and refuses what the head already
//! shows to be hopeless, before the client is asked for a byte of it.

use super::read::digest::{Claimed, Subject};
use super::write::parts::Shape;
use crate::Problem;
use crate::api::{ProblemKind, Request, Target};
use crate::form::{
    Decoder, FileNames, FormCheck, OnReject, PartHead, disposition_filename, is_form_data,
};
use crate::http::{is_coding, whole_len};
use crate::inflate::{Inflater, Wrapping};
use crate::io::Lane;
use crate::store::{Precondition, Rule};

pub(super) struct Admitted<'r> {
    pub(super) target: Target,
    pub(super) decoder: Decoder,
    pub(super) shape: Shape,
    pub(super) form_check: Option<FormCheck<'r>>,
    pub(super) inflater: Option<Inflater>,
    /// The encoding of a raw body that is stored as it was sent.
    pub(super) content_encoding: Option<String>,
    /// The digests of the body as it is sent, and those of its first file.
    pub(super) claimed: Claimed,
    pub(super) file_claim: Claimed,
}

pub(super) async fn admit(request: &Request, target: Target) -> Result<Admitted<'_>, Problem> {
    let (context, limits) = (&request.context, &request.limits);
    context.check_running()?;
    // Other multipart types are files in their own right, such as a saved page.
    let form_type = request
        .form_type()
        .filter(|kind| matches!(target, Target::Folder(_)) || is_form_data(kind));
    let is_form = form_type.is_some();

    let codings: Vec<_> = codings(request).collect();
    let is_gzip = matches!(codings[..], [only] if only.eq_ignore_ascii_case(b"gzip") || only.eq_ignore_ascii_case(b"x-gzip"));
    let inflater = (is_gzip && context.settings().inflate).then(|| Inflater::of(Wrapping::Gzip));
    let content_encoding = (inflater.is_none() && !codings.is_empty())
        .then(|| String::from_utf8_lossy(&codings.join(&b", "[..])).into_owned());
    // A download is decoded, so a type filter would be judging other bytes than anyone gets.
    let needs_decoding =
        |coding: &&String| is_form || (limits.filters_files() && is_coding(coding));
    if let Some(coding) = content_encoding.as_ref().filter(needs_decoding) {
        let what = if is_form {
            "a multipart body"
        } else {
            "under a type filter, a body"
        };
        let setting = context.setting("inflate");
        let detail = format!(
            "{what} with Content-Encoding {coding:?} cannot be read; only gzip can, and only with {setting}"
        );
        return Err(Problem::of(ProblemKind::EncodingNotSupported, detail));
    }

    let mut form_check = None;
    let decoder = match (form_type, &target) {
        (Some(content_type), Target::Folder(_)) => {
            Decoder::form(content_type, limits.clone(), request.peek)?
                .with_file_names(file_names(request))
        }
        (Some(content_type), Target::Exact(path, _)) => {
            let limits = limits.clone().on_reject(OnReject::Fail);
            let name = FileNames::Fixed(path.split().1.to_owned());
            Decoder::form(content_type, limits, request.peek)?.with_file_names(name)
        }
        (None, _) => {
            let head = raw_head(request, &target)?;
            limits.check_name_and_label(&head)?;
            let has_name = head.filename() != Some("");
            let content_type = request.head.header("content-type");
            form_check = content_type.and_then(|kind| FormCheck::for_type(kind, has_name));
            Decoder::single(head, limits.clone(), request.peek)
        }
    };
    let length = request.content_length();
    if let Some(length) = length.filter(|_| inflater.is_none()) {
        limits.check_request_size(length)?;
        if !is_form {
            limits.check_file_size(length)?;
        }
    }
    let is_whole = |range| whole_len(range).is_some_and(|len| is_form || length == Some(len));
    if !request.header("content-range").is_none_or(is_whole) {
        return Err(Problem::of(
            ProblemKind::PartialUpload,
            "by its Content-Range, the body is not a whole file; send all of it at once, or use tus",
        ));
    }
    let target = as_store_sees(request, target);
    // A small body costs less than looking twice, and an encoder would not stop for a refusal.
    let is_live = matches!(&target, Target::Exact(path, Rule::Replace) if context.shared.live.folder_of(path).is_some());
    if request.head.expects_continue || length.map_or(!is_live, |length| length > 256 << 10) {
        check_target(request, target.clone()).await?;
    }
    context.check_space(length.unwrap_or(0)).await?;
    // Where the body is the file, one pass serves the client's digest and the receipt.
    let is_file = !is_form && inflater.is_none();
    let is_of_file =
        |name: &str| is_file || (is_form && Claimed::subject_of(name) == Some(Subject::File));
    let digests = |of_file| {
        Claimed::read(
            request
                .headers()
                .filter(|(name, _)| is_of_file(name) == of_file),
        )
    };
    Ok(Admitted {
        target,
        decoder,
        shape: if is_form { Shape::Form } else { Shape::Raw },
        form_check,
        inflater,
        content_encoding,
        claimed: digests(false)?,
        file_claim: digests(true)?,
    })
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
    let store = request.context.shared.store.clone();
    let Some(store) = store.filter(|_| !matches!(target, Target::Folder(None))) else {
        return Ok(());
    };
    // A spool's handler may not have looked elsewhere yet.
    let precondition = request.precondition().map(|own| Precondition {
        hold_elsewhere: store.is_spool,
        ..own
    });
    let look = move || {
        Ok(match target {
            Target::Exact(path, rule) => store.precheck(&path, rule, precondition.as_ref()),
            Target::Folder(folder) => {
                folder.map_or(Ok(()), |folder| store.precheck_folder(&folder))
            }
        })
    };
    let verdict = request.context.io.blocking(Lane::Read, look).await;
    verdict.map_err(Problem::storage)?.map_err(Problem::from)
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
