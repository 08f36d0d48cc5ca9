//! Reads the drafts' request headers.
//!
//! One that cannot be read is refused. To pass over it, as the latest draft would, could store the
//! start of a file as all of it.

use std::collections::BTreeMap;

use sfv::{BareItem, Item, Parser};

use super::version::{KNOWN, Version};
use crate::api::{ProblemKind, Target};
use crate::dialect::metadata::new_record;
use crate::store::{Dialect, DraftState, UploadRecord};
use crate::upload::{Claimed, Subject, codings, raw_name, to_store};
use crate::{Problem, Request};

pub(super) const INTEROP: &str = "Upload-Draft-Interop-Version";
pub(super) const BODY_TYPE: &str = "application/partial-upload";

pub(super) fn invalid(detail: impl Into<String>) -> Problem {
    Problem::of(ProblemKind::InvalidUploadHeader, detail)
}

/// All lines of a header as one.
fn value(request: &Request, name: &str) -> Option<String> {
    let lines = request.head.values(name).map(String::from_utf8_lossy);
    let lines: Vec<_> = lines.collect();
    (!lines.is_empty()).then(|| lines.join(", "))
}

fn item<T>(
    request: &Request,
    name: &str,
    rule: &str,
    read: impl Fn(BareItem) -> Option<T>,
) -> Result<Option<T>, Problem> {
    let parse = |text: String| {
        let item = Parser::new(&text).parse::<Item>().ok();
        item.and_then(|item| read(item.bare_item))
            .ok_or_else(|| invalid(format!("{name} must be {rule}")))
    };
    value(request, name).map(parse).transpose()
}

pub(super) fn number(request: &Request, name: &str) -> Result<Option<u64>, Problem> {
    let rule = "a whole number that is not negative, of at most 15 digits";
    item(request, name, rule, |item| {
        item.as_integer()?.try_into().ok()
    })
}

/// What the request says of that, in either version's words.
pub(super) fn is_complete(request: &Request) -> Result<Option<bool>, Problem> {
    let flag = |name| item(request, name, "?0 or ?1", |item| item.as_boolean());
    match (flag("Upload-Complete")?, flag("Upload-Incomplete")?) {
        (Some(complete), Some(incomplete)) if complete == incomplete => Err(invalid(
            "Upload-Complete and Upload-Incomplete contradict each other",
        )),
        (complete, incomplete) => Ok(complete.or(incomplete.map(|flag| !flag))),
    }
}

/// Whether a first request is all of its upload. One that does not say is, as in plain HTTP.
pub(super) fn is_whole(request: &Request) -> Result<bool, Problem> {
    let defers_length = request.header("upload-defer-length").is_some();
    Ok(is_complete(request)?.unwrap_or(!defers_length))
}

impl Request {
    /// Whether it speaks the IETF's resumable uploads: it names an interop version of the drafts,
    /// or is no form and has `Upload-Complete`, as one of the finished standard does.
    pub fn speaks_draft(&self) -> bool {
        let says_complete = || self.head.header("upload-complete").is_some();
        names_version(self) || (says_complete() && self.form_type().is_none())
    }
}

pub(super) fn names_version(request: &Request) -> bool {
    request.head.header(INTEROP).is_some()
}

pub(super) fn version(request: &Request) -> Result<Version, String> {
    if !names_version(request) && request.speaks_draft() {
        return Ok(Version::NEWEST);
    }
    let number = number(request, INTEROP).ok().flatten();
    number.and_then(Version::known).ok_or_else(|| {
        let (first, last) = (KNOWN.start(), KNOWN.end());
        format!("its {INTEROP} is not one of {first} to {last}")
    })
}

/// The version in which a new upload can be made resumable, or why there is none.
pub(crate) fn version_to_offer(request: &Request) -> Result<Version, String> {
    let version = version(request)?;
    if request.form_type().is_some() {
        Err("it is a form".into())
    } else if codings(request).next().is_some() {
        Err("it has a Content-Encoding".into())
    } else if request.header("content-range").is_some() {
        Err("it has a Content-Range".into())
    } else if request.context.shared.store.is_none() {
        Err("this server has no store".into())
    } else {
        Ok(version)
    }
}

pub(super) fn has_body_type(request: &Request) -> bool {
    request.has_media_type(BODY_TYPE)
}

/// The upload's length, as a request at `offset` and those before it give it.
pub(super) fn length(
    request: &Request,
    offset: u64,
    is_complete: bool,
    known: Option<u64>,
) -> Result<Option<u64>, Problem> {
    let by_body = request.content_length().filter(|_| is_complete);
    let by_body = by_body.map(|len| len.saturating_add(offset));
    let mut given = [
        ("an earlier request", known),
        ("Upload-Length", number(request, "Upload-Length")?),
        ("the end of this body", by_body),
    ]
    .into_iter()
    .filter_map(|(source, length)| Some((source, length?)));
    let Some((source, length)) = given.next() else {
        return Ok(None);
    };
    let detail = match given.find(|(_, other)| *other != length) {
        Some((other_source, other)) => format!("by {other_source} it has {other}"),
        None if length < offset => format!("{offset} have arrived"),
        None => return Ok(Some(length)),
    };
    let detail = format!("by {source} the upload has {length} bytes, but {detail}");
    Err(Problem::of(ProblemKind::InconsistentLength, detail))
}

/// The digests of the whole file. Those of the body count too, if that `is_all` of it.
pub(super) fn whole_digests(
    request: &Request,
    is_all: bool,
) -> Result<BTreeMap<String, String>, Problem> {
    Claimed::read(request.headers())?;
    Ok(Claimed::to_keep(request.headers(), |subject| {
        is_all || subject != Subject::Body
    }))
}

/// The digests that the request's own bytes must have.
pub(super) fn body_digests(request: &Request) -> Result<Claimed, Problem> {
    let headers = request.headers();
    Claimed::read(headers.filter(|(name, _)| Claimed::subject_of(name) == Some(Subject::Body)))
}

/// The upload that a request asks for.
pub(crate) fn creation(
    request: &Request,
    version: Version,
    target: &Target,
) -> Result<UploadRecord, Problem> {
    if number(request, "Upload-Offset")?.is_some_and(|offset| offset > 0) {
        return Err(invalid(
            "a request with Upload-Offset must go to the upload's own URL",
        ));
    }
    let is_complete = is_whole(request)?;
    let length = length(request, 0, is_complete, None)?;
    let mut record = new_record(request, ProblemKind::InvalidUploadHeader)?;
    let (folder, path) = to_store(target);
    record.name = match &path {
        Some((path, _)) => Some(path.split().1.to_owned()),
        None => record.name.or(raw_name(request)?),
    };
    let own_type = request
        .header("content-type")
        .filter(|_| !has_body_type(request));
    record.content_type = record.content_type.or(own_type.map(str::to_owned));
    record.digests = whole_digests(request, is_complete)?;
    record.dialect = Dialect::Draft(DraftState {
        version: version.number,
        is_ending: is_complete,
        ends_at_length: version.ends_at_length(),
        path,
    });
    (record.length, record.folder) = (length, folder);
    Ok(record)
}
