//! Reads the request headers of tus 1.0.0.

use std::collections::HashSet;

use base64::Engine;

use crate::ingest::{BASE64, Claimed};
use crate::problem::Kind;
use crate::store::{Role, UploadId, UploadRecord};
use crate::{Field, Problem, Request, StorePath};

pub(super) const VERSION: &str = "1.0.0";
const BODY_TYPE: &str = "application/offset+octet-stream";

pub(super) fn invalid(detail: impl Into<String>) -> Problem {
    Problem::of(Kind::InvalidTusHeader, detail)
}

pub(super) fn check_version(request: &Request) -> Result<(), Problem> {
    if request.header("tus-resumable") == Some(VERSION) {
        return Ok(());
    }
    let problem = Problem::of(
        Kind::TusVersion,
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
    let essence = request
        .header("content-type")
        .and_then(|value| value.split(';').next());
    essence.is_some_and(|essence| essence.trim().eq_ignore_ascii_case(BODY_TYPE))
}

/// Checks that the body is a run of the upload's bytes, and gives the digests that it must have.
pub(super) fn chunk(request: &Request) -> Result<Claimed, Problem> {
    if !has_body_type(request) {
        return Err(Problem::of(
            Kind::WrongContentType,
            format!("the body of a tus request needs Content-Type: {BODY_TYPE}"),
        ));
    }
    if request
        .header("content-encoding")
        .is_some_and(|coding| !coding.eq_ignore_ascii_case("identity"))
    {
        return Err(Problem::of(
            Kind::EncodingNotSupported,
            "the body of a tus request cannot have a Content-Encoding",
        ));
    }
    let mut claimed = Claimed::read(request.headers())?;
    if let Some(value) = request.header("upload-checksum") {
        let (name, digest) = value.split_once(' ').ok_or_else(|| {
            invalid("Upload-Checksum must be an algorithm, a space and a digest in base64")
        })?;
        let algorithm = name
            .parse()
            .map_err(|error| invalid(format!("in Upload-Checksum, {error}")))?;
        claimed.add(
            "Upload-Checksum",
            algorithm,
            digest.trim(),
            Kind::ChunkChecksumMismatch,
        )?;
    }
    Ok(claimed)
}

/// The upload that a POST asks for, and its pieces if it is a concatenation.
pub(in crate::resumable) fn creation(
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
    let fields = metadata(request)?;
    let value = |keys: [&str; 2]| {
        keys.iter()
            .find_map(|key| {
                fields
                    .iter()
                    .find(|field| field.name == *key && !field.value.is_empty())
            })
            .map(|field| field.value.clone())
    };
    let name = value(["filename", "name"]);
    // Uppy sends the path within a dropped folder, or "null".
    let in_folder = value(["relativePath"; 2]).filter(|path| {
        name.as_ref()
            .is_some_and(|name| path.ends_with(&format!("/{name}")))
    });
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
    let record = UploadRecord {
        role,
        offset: 0,
        length,
        expires_at_ms: 0,
        folder,
        name: in_folder.or(name),
        content_type: value(["filetype", "type"]),
        echo: echo.collect(),
        fields,
        meta: request.checked(&request.meta)?,
        scope: request.checked(&request.scope)?,
        receipt: None,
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

fn metadata(request: &Request) -> Result<Vec<Field>, Problem> {
    let header = std::str::from_utf8(request.head.header("upload-metadata").unwrap_or_default());
    let (mut fields, mut keys) = (Vec::new(), HashSet::new());
    for pair in header
        .map_err(|_| invalid("Upload-Metadata has a key that is not UTF-8"))?
        .split(',')
        .map(str::trim)
        .filter(|pair| !pair.is_empty())
    {
        let (key, value) = pair.split_once(' ').unwrap_or((pair, ""));
        let value = BASE64.decode(value.trim()).map_err(|_| {
            invalid(format!(
                "in Upload-Metadata, the value of {key:?} is not base64"
            ))
        })?;
        if !keys.insert(key) {
            return Err(invalid(format!(
                "Upload-Metadata has the key {key:?} twice"
            )));
        }
        fields.push((key.to_owned(), value));
    }
    let fields = crate::form::decode_fields(fields, &request.limits)?;
    Ok(fields
        .into_iter()
        .map(|(name, value)| Field { name, value })
        .collect())
}
