//! Tells a request that holds only a piece of a file, as uploaders send with chunking on.
//!
//! They take any 2xx for success, and leave the joining to the server. So a receipt for a piece
//! would tell a user that a file is stored when it is not. One piece of one is a whole file.

use std::collections::BTreeMap;
use std::fmt;

use forebay_engine::programs::whole_len;
use forebay_engine::{Field, Problem, ProblemKind, Request};
use serde_json::{Map, Value};

const DRAFT_HEADERS: [&str; 5] = [
    "upload-complete",
    "upload-incomplete",
    "upload-length",
    "upload-defer-length",
    "upload-offset",
];

/// What a field, a query parameter or a header says of a piece.
#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
enum Meaning {
    Number,
    Count,
    FileSize,
    /// plupload's `offset` and `total`, with `send_chunk_number` off. Any form might use those
    /// words, so they count only beside its `name`.
    Offset,
    Total,
    Name,
}

impl Meaning {
    /// Letter case, `-` and `_` make no difference. docs/http.md says whose names these are.
    fn of(name: &str) -> Option<Self> {
        let (mut letters, mut len) = ([0; 32], 0);
        for letter in name.bytes().filter(|byte| !matches!(byte, b'-' | b'_')) {
            *letters.get_mut(len)? = letter.to_ascii_lowercase();
            len += 1;
        }
        Some(match &letters[..len] {
            b"chunk"
            | b"chunkindex"
            | b"chunknumber"
            | b"currentchunk"
            | b"dzchunkindex"
            | b"flowchunknumber"
            | b"resumablechunknumber"
            | b"qqpartindex"
            | b"uploaderchunknumber"
            | b"xchunkindex"
            | b"xchunknumber"
            | b"metadata.chunkindex"
            | b"chunkmetadata.index" => Self::Number,
            b"chunks"
            | b"chunkcount"
            | b"chunktotal"
            | b"totalchunk"
            | b"totalchunks"
            | b"dztotalchunkcount"
            | b"flowtotalchunks"
            | b"resumabletotalchunks"
            | b"qqtotalparts"
            | b"uploaderchunkstotal"
            | b"xtotalchunks"
            | b"metadata.totalchunks"
            | b"chunkmetadata.totalcount" => Self::Count,
            b"totalsize" => Self::FileSize,
            b"offset" => Self::Offset,
            b"total" => Self::Total,
            b"name" => Self::Name,
            _ => return None,
        })
    }
}

/// A number, and the name that it was sent under.
struct Parameter {
    name: String,
    value: u64,
}

impl fmt::Display for Parameter {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "{}={}", self.name, self.value)
    }
}

/// Gathers the parameters by which uploaders mark a piece, from the head and then from the fields.
#[derive(Default)]
pub(super) struct PieceCheck {
    /// The first number that came with each meaning.
    numbers: BTreeMap<Meaning, Parameter>,
    has_name: bool,
    /// From a header that needs no other sign beside it.
    whole_size: Option<Parameter>,
    /// The bytes in its files, once one has come.
    received: Option<u64>,
}

impl PieceCheck {
    /// Refuses an upload whose head shows it to be a piece, or the opening of a protocol for pieces.
    /// If it `is_draft`, the headers of the IETF's resumable uploads are the engine's to judge.
    pub(super) fn of_head(request: &Request, is_draft: bool) -> Result<Self, Problem> {
        let mut check = Self::default();
        for (name, value) in request.query_pairs() {
            if marks_piece_in_query(request, &name, &value) {
                return Err(partial(&format!("the query parameter {name:?}")));
            }
            check.note(&name, &value);
        }
        let is_engines = |name: &str| {
            is_draft
                && DRAFT_HEADERS
                    .iter()
                    .any(|own| own.eq_ignore_ascii_case(name))
        };
        for (name, value) in request.headers().filter(|(name, _)| !is_engines(name)) {
            let value = str::from_utf8(value).unwrap_or_default();
            match read_header(name, value) {
                Some(HeaderSign::Piece) => return Err(partial(&format!("the header {name}"))),
                // The size of an encoded body says nothing of the file's.
                Some(HeaderSign::WholeSize(value))
                    if request.header("content-encoding").is_none() =>
                {
                    let name = name.to_owned();
                    check.whole_size = Some(Parameter { name, value });
                }
                _ => check.note(name, value),
            }
        }
        check.check_count()?;
        check.check_size(request.content_length().unwrap_or(u64::MAX))?;
        Ok(check)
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
        let Some(received) = self.received else {
            return self.check_size(0);
        };
        self.check_count()?;
        let get = |meaning| self.numbers.get(&meaning);
        let offset = get(Meaning::Offset).filter(|_| self.has_name);
        for (place, size) in [
            (get(Meaning::Number), Meaning::FileSize),
            (offset, Meaning::Total),
        ] {
            if let (Some(place), Some(size)) = (place, get(size))
                && place.value.max(received) < size.value
            {
                return Err(partial(&format!("{place} and {size}")));
            }
        }
        self.check_size(received)
    }

    fn note(&mut self, name: &str, value: &str) {
        let Some(meaning) = Meaning::of(name) else {
            return;
        };
        self.has_name |= meaning == Meaning::Name;
        if let Ok(value) = value.trim().parse() {
            // Only dashes can make a known name longer than this.
            let name = name[..name.floor_char_boundary(64)].to_owned();
            self.numbers
                .entry(meaning)
                .or_insert(Parameter { name, value });
        }
    }

    fn check_count(&self) -> Result<(), Problem> {
        match [Meaning::Number, Meaning::Count].map(|meaning| self.numbers.get(&meaning)) {
            [Some(number), Some(count)] if count.value > 1 => {
                Err(partial(&format!("{number} and {count}")))
            }
            _ => Ok(()),
        }
    }

    fn check_size(&self, at_most: u64) -> Result<(), Problem> {
        match &self.whole_size {
            Some(Parameter { name, value }) if at_most < *value => Err(partial(&format!(
                "the header {name}, which gives the file {value} bytes"
            ))),
            _ => Ok(()),
        }
    }
}

enum HeaderSign {
    Piece,
    WholeSize(u64),
}

fn read_header(name: &str, value: &str) -> Option<HeaderSign> {
    let is = |known: &str| name.eq_ignore_ascii_case(known);
    // FilePond, and Google's resumable uploads
    if is("upload-length") || is("x-upload-content-length") {
        return value.parse().ok().map(HeaderSign::WholeSize);
    }
    // jQuery File Upload, UpChunk, and the clients of nginx's upload module
    if is("content-range") || is("x-content-range") {
        return Some(whole_len(value).map_or(HeaderSign::Piece, HeaderSign::WholeSize));
    }
    // tus without its version, the IETF's drafts, Firebase, ownCloud and sabre/dav
    let is_piece = is("upload-defer-length")
        || is("upload-concat")
        || (is("upload-offset") && value != "0")
        || (is("upload-complete") && value.starts_with("?0"))
        || (is("upload-incomplete") && value.starts_with("?1"))
        || (is("x-goog-upload-protocol") && value == "resumable")
        || is("oc-chunked")
        || is("x-update-range");
    is_piece.then_some(HeaderSign::Piece)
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
