//! A download's status and headers, by the request's conditions and its range.

use std::ops::Range;
use std::time::{SystemTime, UNIX_EPOCH};

use httpdate::HttpDate;

use crate::http::{ByteRange, encode_path, inert_type, matches_etag, select_range};
use crate::problem::ProblemKind;
use crate::{Problem, Reply, Request, StorePath};

impl Reply {
    /// The status and headers with which [`Action::download`](crate::Action::download) would
    /// answer `request`, for a file of `size` bytes that is kept elsewhere, and the bytes that the
    /// body is to have: none for a 304. `etag` includes its quotes. The errors are 412 and 416.
    pub fn for_download(
        request: &Request,
        path: &StorePath,
        size: u64,
        etag: &str,
    ) -> Result<(Self, Range<u64>), Problem> {
        answer(request, path, size, etag, None)
    }

    /// As [`for_download`](Self::for_download), with `Last-Modified` and `If-Modified-Since`.
    pub fn for_dated_download(
        request: &Request,
        path: &StorePath,
        size: u64,
        etag: &str,
        modified: SystemTime,
    ) -> Result<(Self, Range<u64>), Problem> {
        answer(request, path, size, etag, Some(modified))
    }

    /// Adds the headers that [`Action::download`](crate::Action::download) gives the file at
    /// `path`: its type, if that is one which no browser runs, and orders to save it and not to
    /// guess.
    pub(super) fn download_headers(self, path: &StorePath) -> Self {
        let (_, name) = path.split();
        self.header("Content-Type", inert_type(name))
            .header(
                "Content-Disposition",
                format!(
                    "attachment; filename*=UTF-8''{}",
                    encode_path(name).collect::<String>()
                ),
            )
            .header("X-Content-Type-Options", "nosniff")
            .header("Content-Security-Policy", "sandbox; default-src 'none'")
            .header("Cache-Control", "no-cache")
    }
}

pub(super) fn answer(
    request: &Request,
    path: &StorePath,
    size: u64,
    etag: &str,
    modified: Option<SystemTime>,
) -> Result<(Reply, Range<u64>), Problem> {
    let modified = modified
        .map(|time| HttpDate::from(time.clamp(UNIX_EPOCH, SystemTime::now().max(UNIX_EPOCH))));
    let unchanged = match request.header("if-none-match") {
        Some(_) => request
            .head
            .list("if-none-match")
            .any(|item| matches_etag(item, etag)),
        None => modified.is_some_and(|modified| is_known_by_date(request, path, modified)),
    };
    if request.header("if-match").is_some()
        && !request
            .head
            .list("if-match")
            .any(|item| item == b"*" || item == etag.as_bytes())
    {
        return Err(Problem::of(
            ProblemKind::PreconditionFailed,
            "the file's ETag is not the one in If-Match",
        ));
    }
    let range = request
        .header("range")
        .filter(|_| request.method() != "HEAD")
        .filter(|_| request.header("if-range").is_none_or(|tag| tag == etag));

    let (reply, range) = match range.map_or(ByteRange::Whole, |range| select_range(range, size)) {
        _ if unchanged => (Reply::new(304), 0..0),
        ByteRange::Whole => (Reply::new(200), 0..size),
        ByteRange::Part(part) => {
            let bytes = format!("bytes {}-{}/{size}", part.start, part.end - 1);
            (Reply::new(206).header("Content-Range", bytes), part)
        }
        ByteRange::Unsatisfiable => {
            let problem = Problem::of(
                ProblemKind::RangeNotSatisfiable,
                format!("the range lies outside the file's {size} bytes"),
            );
            return Err(problem.header("Content-Range", format!("bytes */{size}")));
        }
    };

    let reply = reply
        .download_headers(path)
        .header("ETag", etag.to_owned())
        .header("Accept-Ranges", "bytes");
    let reply = match modified {
        Some(date) => reply.header("Last-Modified", date.to_string()),
        None => reply,
    };
    Ok((reply, range))
}

/// Whether `If-Modified-Since` shows that the client has this version. A date counts in seconds, and
/// a playlist may have had several versions in one.
fn is_known_by_date(request: &Request, path: &StorePath, modified: HttpDate) -> bool {
    let store = request.context.shared.store.as_ref();
    let since = request.header("if-modified-since");
    since
        .and_then(|date| date.parse::<HttpDate>().ok())
        .is_some_and(|since| {
            modified < since
                || (modified == since && !store.is_some_and(|store| store.changes_fast(path)))
        })
}
