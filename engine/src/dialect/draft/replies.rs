//! Writes the drafts' reply headers. They are added after the hooks, which make the final reply.

use std::time::{Duration, SystemTime};

use super::headers::{BODY_TYPE, INTEROP};
use super::version::Version;
use crate::api::{Headers, ProblemKind, Protocol};
use crate::store::UploadRecord;
use crate::upload::Session;
use crate::{Problem, Reply, Request};

const RESUMPTION_SUPPORTED: u16 = 104;
/// The largest number that a structured header can hold.
const MAX_INTEGER: u64 = 999_999_999_999_999;

impl Reply {
    /// Adds the headers with which the IETF's drafts answer `OPTIONS` for a URL whose uploads are
    /// [resumable](crate::Action::resumable), with the largest that the request's limits allow.
    pub fn draft_capabilities(self, request: &Request) -> Self {
        self.header("Accept-Patch", BODY_TYPE)
            .header("Upload-Limit", size_limit(request))
    }
}

fn size_limit(request: &Request) -> String {
    let limits = request.limits();
    let size = limits.file_size_limit().min(limits.request_size_limit());
    format!("max-size={}", size.min(MAX_INTEGER))
}

/// `lifetime` is that of the upload, if there is one.
fn limit(request: &Request, version: Version, lifetime: Option<Duration>) -> Headers {
    let with_key = |key| match lifetime.map(|time| time.as_secs().min(MAX_INTEGER)) {
        Some(seconds) => format!("{}, {key}={seconds}", size_limit(request)),
        None => size_limit(request),
    };
    let value = version.lifetime_key().map(with_key);
    Vec::from_iter(value.map(|value| ("Upload-Limit", value)))
}

fn lifetime(record: &UploadRecord) -> Option<Duration> {
    record.expires_at().duration_since(SystemTime::now()).ok()
}

pub(super) fn interop(version: Version) -> Headers {
    Vec::from_iter(
        version
            .is_named
            .then(|| (INTEROP, version.number.to_string())),
    )
}

/// The interim reply that tells a new upload's URL.
pub(super) fn announcement(request: &Request, version: Version, url: &str) -> (u16, Headers) {
    let mut headers = interop(version);
    headers.push(("Location", url.to_owned()));
    let lifetime = request.context.settings().resumable_expiry;
    headers.extend(limit(request, version, Some(lifetime)));
    (RESUMPTION_SUPPORTED, headers)
}

/// The interim reply that tells a saved offset. `url` is given in a creation.
pub(super) fn progress(version: Version, url: Option<&str>, offset: u64) -> Option<(u16, Headers)> {
    let mut headers = interop(version);
    headers.push(("Upload-Offset", offset.to_string()));
    let url = url.filter(|_| version.repeats_location());
    headers.extend(url.map(|url| ("Location", url.to_owned())));
    version
        .reports_progress()
        .then_some((RESUMPTION_SUPPORTED, headers))
}

/// For a request that has succeeded. An upload is complete only once it is stored.
pub(super) fn of_success(session: &Session<'_>, version: Version) -> Headers {
    let record = &session.record;
    let mut headers = limit(session.locked.request, version, lifetime(record));
    headers.push(("Upload-Offset", record.offset.to_string()));
    headers.push(version.completeness(record.is_complete()));
    headers
}

/// For one that has failed. The session's record may then be ahead of the disk, so that is read.
pub(super) async fn of_failure(session: &Session<'_>, version: Version) -> Headers {
    let Ok(record) = session.locked.load().await else {
        return Vec::new();
    };
    let mut headers = limit(
        session.locked.request,
        version,
        record.as_ref().and_then(lifetime),
    );
    let offset = record.as_ref().map(|record| record.offset.to_string());
    headers.extend(offset.map(|offset| ("Upload-Offset", offset)));
    headers.extend(
        version
            .marks_failures()
            .then(|| version.completeness(record.is_none())),
    );
    headers
}

/// For a creation that has been refused before there was an upload. `?1` says that the refusal is
/// the target's own, so that no other way of sending the file would help.
pub(super) fn of_refusal(request: &Request, version: Version, problem: &Problem) -> Headers {
    let is_too_large = problem.status() == 413;
    let is_protocols = matches!(
        problem.kind(),
        ProblemKind::InvalidUploadHeader
            | ProblemKind::InconsistentLength
            | ProblemKind::LengthRequired
    );
    let status = problem.clone().in_protocol(Protocol::Draft).status();
    let may_pass = matches!(status, 429 | 500..);
    let is_final = !(is_too_large || is_protocols || may_pass);
    let mut headers = Vec::from_iter(
        version
            .marks_failures()
            .then(|| version.completeness(is_final)),
    );
    if is_too_large {
        headers.extend(limit(request, version, None));
    }
    headers
}

/// Puts the protocol's `headers` in the place of a hook's, but leaves a redirect its target.
pub(crate) fn label(reply: Reply, headers: Headers) -> Reply {
    let is_redirect = (300..400).contains(&reply.status());
    let headers = headers.into_iter();
    headers
        .filter(|(name, _)| !is_redirect || *name != "Location")
        .fold(reply, |reply, (name, value)| {
            reply.without_header(name).header(name, value)
        })
}
