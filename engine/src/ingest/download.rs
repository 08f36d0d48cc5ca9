//! Serves a stored file so that a browser saves or plays it, and never runs it.

use std::ops::Range;
use std::os::unix::fs::MetadataExt;
use std::sync::Arc;

use super::Request;
use crate::http::{ByteRange, encode_path, matches_etag, select_range};
use crate::io::Lane;
use crate::problem::Kind;
use crate::store::CommitError;
use crate::transport::Reply;
use crate::{Problem, StorePath};

impl Request {
    /// The reply with which [`Action::download`](crate::Action::download) would answer this
    /// request, for a handler that has somewhere else to look after a 404.
    pub async fn download(&self, path: &StorePath) -> Result<Reply, Problem> {
        download(self, path.clone()).await
    }

    /// Whether the store has a file at `path` now. The worker does not wait for the disk.
    pub async fn has_file(&self, path: &StorePath) -> Result<bool, Problem> {
        let Some(store) = self.context.shared.store.clone() else {
            return Ok(false);
        };
        let path = path.clone();
        let look = move || store.has_file(&path);
        self.context
            .io
            .blocking(Lane::Read, look)
            .await
            .map_err(Problem::storage)
    }
}

pub(crate) async fn download(request: &Request, path: StorePath) -> Result<Reply, Problem> {
    let missing = || Problem::from(CommitError::Missing(path.clone()));
    let store = Arc::clone(request.context.shared.store.as_ref().ok_or_else(missing)?);
    let wanted = path.clone();
    let open = move || {
        store
            .open_file(&wanted)?
            .map(|file| Ok((file.as_std().metadata()?, file)))
            .transpose()
    };
    let (metadata, file) = request
        .context
        .io
        .blocking(Lane::Read, open)
        .await
        .map_err(Problem::storage)?
        .ok_or_else(missing)?;

    // A stored file never changes; it can only be replaced by another.
    let size = metadata.len();
    let etag = format!(
        "\"{:x}-{:x}.{:x}-{size:x}\"",
        metadata.ino(),
        metadata.mtime(),
        metadata.mtime_nsec()
    );
    let (reply, range) = Reply::for_download(request, &path, size, &etag)?;
    Ok(match reply.status() {
        304 => reply,
        _ => reply.file_range(file, range),
    })
}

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
        let unchanged = request
            .head
            .list("if-none-match")
            .any(|item| matches_etag(item, etag));
        if request.header("if-match").is_some()
            && !request
                .head
                .list("if-match")
                .any(|item| item == b"*" || item == etag.as_bytes())
        {
            return Err(Problem::of(
                Kind::PreconditionFailed,
                "the file's ETag is not the one in If-Match",
            ));
        }
        let range = request
            .header("range")
            .filter(|_| request.method() != "HEAD")
            .filter(|_| request.header("if-range").is_none_or(|tag| tag == etag));

        let (reply, range) = match range.map_or(ByteRange::Whole, |range| select_range(range, size))
        {
            _ if unchanged => (Self::new(304), 0..0),
            ByteRange::Whole => (Self::new(200), 0..size),
            ByteRange::Part(part) => {
                let bytes = format!("bytes {}-{}/{size}", part.start, part.end - 1);
                (Self::new(206).header("Content-Range", bytes), part)
            }
            ByteRange::Unsatisfiable => {
                let problem = Problem::of(
                    Kind::RangeNotSatisfiable,
                    format!("the range lies outside the file's {size} bytes"),
                );
                return Err(problem.header("Content-Range", format!("bytes */{size}")));
            }
        };

        let reply = reply
            .download_headers(path)
            .header("ETag", etag.to_owned())
            .header("Accept-Ranges", "bytes");
        Ok((reply, range))
    }

    /// Adds the headers that [`Action::download`](crate::Action::download) gives the file at
    /// `path`: its type, if that is one which no browser runs, and orders to save it and not to
    /// guess.
    fn download_headers(self, path: &StorePath) -> Self {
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

/// Players need a type for media. Anything that could hold a script gets none.
fn inert_type(name: &str) -> &'static str {
    let extension = name
        .rsplit_once('.')
        .map_or("", |(_, extension)| extension)
        .to_ascii_lowercase();
    match extension.as_str() {
        "m3u8" => "application/vnd.apple.mpegurl",
        "ts" => "video/mp2t",
        "m4s" => "video/iso.segment",
        "vtt" => "text/vtt",
        "txt" => "text/plain",
        _ => mime_guess::from_ext(&extension)
            .first_raw()
            .filter(|guess| {
                ["image/", "audio/", "video/"]
                    .iter()
                    .any(|kind| guess.starts_with(kind))
                    && !guess.ends_with("xml")
            })
            .unwrap_or("application/octet-stream"),
    }
}
