//! Reads the request headers of tus 1.0.0.

use crate::api::ProblemKind;
use crate::dialect::metadata::new_record;
use crate::store::{Role, UploadId, UploadRecord};
use crate::upload::{Claimed, Subject, codings};
use crate::{Problem, Request, StorePath};

pub(super) const VERSION: &str = "1.0.0";
const BODY_TYPE: &str = "application/offset+octet-stream";

pub(super) fn invalid(detail: impl Into<String>) -> Problem {
    Problem::of(ProblemKind::InvalidTusHeader, detail)
}

pub(super) fn check_version(request: &Request) -> Result<(), Problem> {
    if request.header("tus-resumable") == Some(VERSION) {
        return Ok(());
    }
    let problem = Problem::of(
        ProblemKind::TusVersion,
        format!("the request needs the header Tus-Resumable: {VERSION}"),
    );
    Err(problem.header("Tus-Version", VERSION))
}

pub(super) fn number(request: &Request, name: &str) -> Result<Option<u64>, Problem> {
    let parse = |text: &str| {
        text.parse()
            .ok()
            .filter(|_| text.bytes().all(|byte| byte.is_ascii_digit()))
    };
    request
        .header(name)
        .map(|text| {
            parse(text).ok_or_else(|| {
                invalid(format!(
                    "{name} must be a whole number that is not negative"
                ))
            })
        })
        .transpose()
}

pub(super) fn has_body_type(request: &Request) -> bool {
    request.has_media_type(BODY_TYPE)
}

/// Checks that the body is a run of the upload's bytes, and gives the digests that it must have.
pub(super) fn chunk(request: &Request, record: &UploadRecord) -> Result<Claimed, Problem> {
    if !has_body_type(request) {
        return Err(Problem::of(
            ProblemKind::WrongContentType,
            format!("the body of a tus request needs Content-Type: {BODY_TYPE}"),
        ));
    }
    if codings(request).next().is_some() {
        return Err(Problem::of(
            ProblemKind::EncodingNotSupported,
            "the body of a tus request cannot have a Content-Encoding",
        ));
    }
    // Clients send the same headers with every request of an upload.
    let is_of_file = |name: &str, value: &[u8]| {
        let mut kept = record.digests.iter();
        kept.any(|(own, text)| own.eq_ignore_ascii_case(name) && text.as_bytes() == value)
    };
    Claimed::read(
        request
            .headers()
            .filter(|(name, value)| !is_of_file(name, value)),
    )
}

/// The upload that a POST asks for, and its pieces if it is a concatenation.
pub(crate) fn creation(
    request: &Request,
    folder: Option<StorePath>,
) -> Result<(UploadRecord, Vec<UploadId>), Problem> {
    let (role, pieces) = match request.header("upload-concat") {
        None => (Role::Whole, Vec::new()),
        Some("partial") => (Role::Partial, Vec::new()),
        Some(other) => (Role::Joined, pieces(other)?),
    };
    let length = number(request, "Upload-Length")?;
    match (role, length, request.header("upload-defer-length")) {
        (Role::Joined, None, None) => {}
        (Role::Joined, ..) => {
            return Err(invalid(
                "a final upload has the length of its pieces, and cannot be given one",
            ));
        }
        (_, Some(_), None) | (_, None, Some("1")) => {}
        _ => {
            return Err(invalid(
                "a new upload needs either Upload-Length or Upload-Defer-Length: 1",
            ));
        }
    }
    let echo = [
        (
            "Upload-Metadata",
            request.header("upload-metadata").map(str::to_owned),
        ),
        (
            "Upload-Concat",
            request.header("upload-concat").map(without_queries),
        ),
    ]
    .into_iter()
    .filter_map(|(name, value)| Some((name.to_owned(), value.filter(|value| !value.is_empty())?)));
    Claimed::read(request.headers())?;
    let has_no_body = request.content_length() == Some(0);
    let is_whole =
        |subject| subject == Subject::File || (subject == Subject::Representation && has_no_body);
    let record = UploadRecord {
        digests: Claimed::to_keep(request.headers(), is_whole),
        role,
        length,
        folder,
        echo: echo.collect(),
        ..new_record(request, ProblemKind::InvalidTusHeader)?
    };
    Ok((record, pieces))
}

/// A piece's URL may end in a credential, which must be neither stored nor shown to others.
fn without_queries(urls: &str) -> String {
    let bare = urls
        .split(' ')
        .map(|url| url.split_once('?').map_or(url, |(bare, _)| bare));
    bare.collect::<Vec<_>>().join(" ")
}

fn pieces(header: &str) -> Result<Vec<UploadId>, Problem> {
    let urls = header
        .strip_prefix("final;")
        .filter(|urls| !urls.trim().is_empty());
    let urls = urls.ok_or_else(|| {
        invalid("Upload-Concat must be `partial`, or `final;` and the URLs of partial uploads")
    })?;
    let id = |url: &str| UploadId::parse(url.split('?').next()?.rsplit('/').next()?);
    urls.split_whitespace()
        .map(|url| {
            id(url).ok_or_else(|| invalid("Upload-Concat has a URL that is not an upload's"))
        })
        .collect()
}
