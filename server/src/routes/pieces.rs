//! Tells a request that holds only a piece of a file, as uploaders send with chunking on.
//!
//! They take any 2xx for success, and leave the joining to the server. So a receipt for a piece
//! would tell a user that a file is stored when it is not. One piece of one is a whole file.

use forebay_engine::{Field, Problem, Request};
use serde_json::{Map, Value};

use crate::problem::ProblemKind;

/// The names of a piece's number and of the count of pieces, in any letter case, as fields, query
/// parameters or headers. `a.b` is the member `b` of a field `a` that holds JSON.
const NUMBER_AND_COUNT: [[&str; 2]; 12] = [
    // Dropzone
    ["dzchunkindex", "dztotalchunkcount"],
    // flow.js, Resumable.js and simple-uploader.js
    ["flowChunkNumber", "flowTotalChunks"],
    ["resumableChunkNumber", "resumableTotalChunks"],
    ["chunkNumber", "totalChunks"],
    // plupload and WebUploader
    ["chunk", "chunks"],
    // Fine Uploader
    ["qqpartindex", "qqtotalparts"],
    // Syncfusion, and Krajee's file input
    ["chunk-index", "total-chunk"],
    ["chunkIndex", "totalChunk"],
    ["chunkIndex", "chunkCount"],
    // Kendo UI and DevExtreme
    ["metadata.chunkIndex", "metadata.totalChunks"],
    ["chunkMetadata.Index", "chunkMetadata.TotalCount"],
    // huge-uploader
    ["uploader-chunk-number", "uploader-chunks-total"],
];

/// As the last, with the size of the whole file in place of the count.
const NUMBER_AND_SIZE: [[&str; 2]; 2] = [
    // ng-file-upload
    ["_chunkNumber", "_totalSize"],
    PLAIN_WORDS,
];

/// plupload's, with `send_chunk_number` off. Any form might use them, so they count only beside
/// its `name`.
const PLAIN_WORDS: [&str; 2] = ["offset", "total"];

/// What a request has shown so far.
#[derive(Default)]
pub(super) struct Signs {
    /// The values of those names above that it has.
    numbers: Vec<(&'static str, u64)>,
    has_name: bool,
    /// A header that gives the size of the whole file, and that size.
    whole: Option<(String, u64)>,
    /// The bytes in its files, once one has come.
    received: Option<u64>,
}

impl Signs {
    /// Refuses an upload whose head shows it to be a piece, or the opening of a protocol for pieces.
    pub(super) fn of_head(request: &Request) -> Result<Self, Problem> {
        let mut signs = Self::default();
        for (name, value) in request.query_pairs() {
            if marks_piece_in_query(request, &name, &value) {
                return Err(partial(&format!("the query parameter {name:?}")));
            }
            signs.note(&name, &value);
        }
        // The size of an encoded body says nothing of the file's.
        let is_encoded = request.header("content-encoding").is_some();
        for (name, value) in request.headers() {
            let value = str::from_utf8(value).unwrap_or_default();
            match read_header(name, value) {
                HeaderSign::Piece => return Err(partial(&format!("the header {name}"))),
                HeaderSign::WholeSize(size) if !is_encoded => {
                    signs.whole = Some((name.to_owned(), size));
                }
                _ => signs.note(name, value),
            }
        }
        signs.check_count()?;
        signs.check_size(request.content_length().unwrap_or(u64::MAX))?;
        Ok(signs)
    }

    pub(super) fn see_field(&mut self, field: &Field) {
        let (name, value) = (field.name(), field.value());
        if !["metadata", "chunkMetadata"].contains(&name) {
            return self.note(name, value);
        }
        for (key, member) in serde_json::from_str::<Map<_, _>>(value).unwrap_or_default() {
            if let Value::Number(number) = member {
                self.note(&format!("{name}.{key}"), &number.to_string());
            }
        }
    }

    pub(super) fn see_file(&mut self, size: u64) {
        self.received = Some(self.received.unwrap_or(0).saturating_add(size));
    }

    /// Fields may follow the file, so they are judged only at the body's end.
    pub(super) fn check_at_end(&self) -> Result<(), Problem> {
        if let Some(received) = self.received {
            self.check_count()?;
            if let Some(sign) = self.find(&NUMBER_AND_SIZE, |place, size| {
                place < size && received < size
            }) {
                return Err(partial(&sign));
            }
        }
        self.check_size(self.received.unwrap_or(0))
    }

    fn note(&mut self, name: &str, value: &str) {
        self.has_name |= name == "name";
        let mut known = NUMBER_AND_COUNT.iter().chain(&NUMBER_AND_SIZE).flatten();
        if let Some(name) = known.find(|known| known.eq_ignore_ascii_case(name))
            && let Ok(number) = value.trim().parse()
            && self.number(name).is_none()
        {
            self.numbers.push((name, number));
        }
    }

    fn number(&self, name: &str) -> Option<u64> {
        let mut numbers = self.numbers.iter();
        numbers.find_map(|&(own, number)| (own == name).then_some(number))
    }

    /// The first of `pairs` whose two values are there and show a piece, in words.
    fn find(&self, pairs: &[[&str; 2]], shows_piece: impl Fn(u64, u64) -> bool) -> Option<String> {
        let mut pairs = pairs
            .iter()
            .filter(|&&pair| self.has_name || pair != PLAIN_WORDS);
        pairs.find_map(|&[first, second]| {
            let (a, b) = (self.number(first)?, self.number(second)?);
            shows_piece(a, b).then(|| format!("{first}={a} and {second}={b}"))
        })
    }

    fn check_count(&self) -> Result<(), Problem> {
        self.find(&NUMBER_AND_COUNT, |_, count| count > 1)
            .map_or(Ok(()), |sign| Err(partial(&sign)))
    }

    fn check_size(&self, at_most: u64) -> Result<(), Problem> {
        match &self.whole {
            Some((name, size)) if at_most < *size => Err(partial(&format!(
                "the header {name}, which gives the file {size} bytes"
            ))),
            _ => Ok(()),
        }
    }
}

enum HeaderSign {
    None,
    Piece,
    WholeSize(u64),
}

fn read_header(name: &str, value: &str) -> HeaderSign {
    let is = |known: &str| name.eq_ignore_ascii_case(known);
    // FilePond, and Google's resumable uploads
    if is("upload-length") || is("x-upload-content-length") {
        return value
            .parse()
            .map_or(HeaderSign::None, HeaderSign::WholeSize);
    }
    // jQuery File Upload, UpChunk, and the clients of nginx's upload module
    if is("content-range") || is("x-content-range") {
        return whole_size(value).map_or(HeaderSign::Piece, HeaderSign::WholeSize);
    }
    // tus without its version, the IETF's drafts, Firebase, ownCloud and sabre/dav
    let is_piece = is("upload-defer-length")
        || is("upload-concat")
        || (is("upload-offset") && value != "0")
        || (is("upload-complete") && value == "?0")
        || (is("upload-incomplete") && value == "?1")
        || (is("x-goog-upload-protocol") && value == "resumable")
        || is("oc-chunked")
        || is("x-update-range");
    if is_piece {
        HeaderSign::Piece
    } else {
        HeaderSign::None
    }
}

/// The size of a file of which `range` has the first byte and the last.
fn whole_size(range: &str) -> Option<u64> {
    let (last, size) = range.strip_prefix("bytes 0-")?.split_once('/')?;
    let size = size.parse().ok()?;
    (last.parse::<u64>().ok()?.checked_add(1) == Some(size)).then_some(size)
}

/// S3's multipart uploads, Azure's blocks and Google's resumable uploads.
fn marks_piece_in_query(request: &Request, name: &str, value: &str) -> bool {
    match name {
        "partNumber" => request.query("uploadId").is_some(),
        "uploads" => value.is_empty(),
        "comp" => matches!(value, "block" | "blocklist" | "appendblock" | "page"),
        "uploadType" => value == "resumable",
        _ => false,
    }
}

fn partial(sign: &str) -> Problem {
    ProblemKind::PartialUpload.because(format!(
        "by {sign}, this request does not hold a whole file, and pieces are not joined here; \
         turn the uploader's chunking off, or use tus"
    ))
}
