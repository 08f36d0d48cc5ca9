//! A download's status and headers, by the request's conditions and its range.

use std::ops::Range;

use base64::prelude::{BASE64_STANDARD, Engine};
use data_encoding::HEXLOWER_PERMISSIVE as HEX;

use crate::api::ProblemKind;
use crate::http::{ByteRange, Selection, Validators, encode_value, inert_type, select_range};
use crate::{FileInfo, Labels, Problem, Reply, Request, StorePath};

const DISPOSITION: &str = "attachment; filename*=UTF-8''";

impl Reply {
    /// The status and headers with which [`Action::download`](crate::Action::download) would
    /// answer `request`, for a `file` that is kept elsewhere, and the bytes that the body is to have:
    /// none for a 304. The errors are 412 and 416.
    pub fn for_download(
        request: &Request,
        path: &StorePath,
        file: &FileInfo,
    ) -> Result<(Self, Range<u64>), Problem> {
        let range = request
            .header("range")
            .filter(|_| request.method() != "HEAD");
        let (reply, range) = answer(request, path, file, range)?;
        let reply = reply.own_headers([("Accept-Ranges", "bytes".into())]);
        Ok((reply, range))
    }

    /// Adds what describes the file at `path`: its name and encoding, its type if that is one which no
    /// browser runs, and orders to save it and not to guess.
    pub(super) fn download_headers(mut self, path: &StorePath, labels: &Labels) -> Self {
        let name = labels.name(path);
        if let Some(coding) = &labels.content_encoding {
            self = self.header("Content-Encoding", coding.clone());
        }
        if !labels.checksums.is_empty() {
            self = self.header("Repr-Digest", repr_digest(labels));
        }
        let content_type = inert_type([path.split().1, name], labels.content_type.as_deref());
        let mut disposition = String::with_capacity(DISPOSITION.len() + name.len());
        disposition.extend([DISPOSITION].into_iter().chain(encode_value(name)));
        self.own_headers([
            ("Content-Type", content_type),
            ("Content-Disposition", disposition.into()),
            ("X-Content-Type-Options", "nosniff".into()),
            (
                "Content-Security-Policy",
                "sandbox; default-src 'none'".into(),
            ),
            ("Cache-Control", "no-cache".into()),
        ])
    }
}

/// `range` is the request's, if it is to be honoured.
pub(super) fn answer(
    request: &Request,
    path: &StorePath,
    file: &FileInfo,
    range: Option<&str>,
) -> Result<(Reply, Range<u64>), Problem> {
    let (size, order) = (file.size, &request.context.shared.order);
    // Most requests have no condition, and need not take a lock.
    let has_conditions = request.conditions != Default::default();
    let validators = Validators {
        shares_date: has_conditions && order.changes_fast(path),
        ..file.validators()
    };
    let selection = request.conditions.judge_read(validators, range.is_some())?;
    let range = range.filter(|_| selection == Selection::AsAsked);
    let (reply, range) = match range.map_or(ByteRange::Whole, |range| select_range(range, size)) {
        _ if selection == Selection::NotModified => (Reply::new(304), 0..0),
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
        .download_headers(path, &file.labels)
        .header("ETag", file.etag.clone());
    let reply = match validators.modified {
        Some(date) => reply.own_headers([("Last-Modified", date.to_string().into())]),
        None => reply,
    };
    Ok((reply, range))
}

/// RFC 9530's form of the checksums that it has a name for.
fn repr_digest(labels: &Labels) -> String {
    let member = |(name, hex): (&String, &String)| {
        let key = match name.as_str() {
            "sha1" => "sha",
            "sha256" => "sha-256",
            "sha512" => "sha-512",
            same @ ("md5" | "crc32c") => same,
            _ => return None,
        };
        let bytes = HEX.decode(hex.as_bytes()).ok()?;
        Some(format!("{key}=:{}:", BASE64_STANDARD.encode(bytes)))
    };
    let members: Vec<_> = labels.checksums.iter().filter_map(member).collect();
    members.join(", ")
}
