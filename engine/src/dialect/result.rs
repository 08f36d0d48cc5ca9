//! The answer to a `GET` of an upload's URL: its receipt for a program, and its file for a browser.
//!
//! Uppy and others hand that URL to the page as the file's own.

use crate::api::{ProblemKind, receipt_reply};
use crate::store::UploadRecord;
use crate::upload::not_found;
use crate::{Problem, Reply, Request};

pub(super) fn show(request: &Request, record: &UploadRecord) -> Result<Reply, Problem> {
    let receipt = match &record.receipt {
        _ if record.has_expired() => return Err(not_found()),
        Some(receipt) => receipt,
        None => return Err(unfinished(record)),
    };
    let reply = match receipt.files.first().and_then(|file| file.url()) {
        Some(url) if wants_file(request) => {
            Reply::new(303).header("Location", request.location(url.to_owned()))
        }
        _ => receipt_reply(200, receipt),
    };
    Ok(reply.header("Cache-Control", "no-store"))
}

fn unfinished(record: &UploadRecord) -> Problem {
    let detail = match record.is_piece() {
        true => "a partial upload has no receipt of its own".to_owned(),
        false => format!(
            "the upload has no receipt yet; {} bytes of it are saved",
            record.offset
        ),
    };
    Problem::of(ProblemKind::UploadUnfinished, detail)
}

/// Whether a browser is navigating here, or filling an element such as `<img>` or `<video>`.
fn wants_file(request: &Request) -> bool {
    if let Some(destination) = request.header("sec-fetch-dest") {
        return destination != "empty" || request.header("sec-fetch-mode") == Some("navigate");
    }
    // Browsers send those headers only to HTTPS and to localhost. `text/html` shows nothing, since
    // Java's own client asks for it first.
    let accept = request.header("accept").unwrap_or_default();
    let wants_media = ["image/", "video/", "audio/"]
        .iter()
        .any(|kind| accept.starts_with(kind));
    !accept.contains("json")
        && (wants_media
            || accept.contains("application/xhtml+xml")
            || request.header("range").is_some())
}
