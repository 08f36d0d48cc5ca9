//! The engine's own problems, and the one table of their statuses and codes.
//!
//! `form` and `multipart` work without the engine, so their errors have a table of their own.

use crate::{form, http};

/// The rules by which a client reads a reply.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum Protocol {
    Http,
    Tus,
    /// tus's `HEAD`, whose failures its clients read in another way.
    TusHead,
    /// The IETF's drafts for resumable uploads.
    Draft,
}

/// What kind of thing a [`Problem`](super::Problem) is. Apart from the first two, its code is the
/// same name in snake case.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
#[non_exhaustive]
pub enum ProblemKind {
    /// The body has been refused by the parser, or by its [`Limits`](form::Limits).
    Form(form::ErrorKind),
    /// It was made by [`Problem::new`](super::Problem::new), and has only its own code.
    Application,
    /// The head is not valid HTTP.
    MalformedRequest,
    /// The body's length could be read in two ways.
    MalformedFraming,
    /// Its chunks are broken.
    MalformedChunk,
    /// The connection or the stream ended before the body did.
    IncompleteBody,
    /// A path is not one that the store can have.
    InvalidPath,
    /// The handler's data is nested too deep.
    InvalidMeta,
    /// The request holds only a piece of a file.
    PartialUpload,
    /// A form for one path has no file, or several.
    NotOneFile,
    /// A digest's header cannot be read.
    MalformedDigest,
    /// A body that is to be inflated is not gzip.
    MalformedGzip,
    /// The bytes do not have the digest that the client gave.
    ChecksumMismatch,
    /// The request needs a store, and the server has none.
    NoStore,
    /// A header of tus is missing or wrong.
    InvalidTusHeader,
    /// A header of the IETF's resumable uploads is missing or wrong.
    InvalidUploadHeader,
    /// A resumable upload has been given two lengths.
    InconsistentLength,
    /// It is stored, and takes no more.
    UploadCompleted,
    /// A piece cannot be joined.
    InvalidConcatenation,
    /// Bytes were sent to a concatenation's result.
    FinalUpload,
    /// There is no such file, folder or upload.
    NotFound,
    /// The URL does not take this method.
    MethodNotAllowed,
    /// The head took too long.
    HeadTimeout,
    /// The client fell silent.
    IdleTimeout,
    /// It fell below the least rate.
    TooSlow,
    /// The time from [`Request::set_timeout`](crate::Request::set_timeout) has passed.
    RequestTimeout,
    /// There is a file at a path that was to be new.
    AlreadyExists,
    /// A folder is in a file's place, or a file in a folder's.
    PathConflict,
    /// A resumable upload is at another offset.
    OffsetMismatch,
    /// It has no receipt yet.
    UploadUnfinished,
    /// Another request has taken it over.
    UploadTakenOver,
    /// A body has neither a length nor chunks.
    LengthRequired,
    /// The request's condition does not hold.
    PreconditionFailed,
    /// It does not speak tus 1.0.0.
    TusVersion,
    /// A body goes beyond its resumable upload's length.
    LengthExceeded,
    /// A gzip body grows too much.
    InflatesTooMuch,
    /// An append lacks its protocol's `Content-Type`.
    WrongContentType,
    /// The body's `Content-Encoding` cannot be taken here.
    EncodingNotSupported,
    /// A download's range lies outside the file.
    RangeNotSatisfiable,
    /// `Expect` asks for something other than `100-continue`.
    ExpectationFailed,
    /// Another request is finishing the resumable upload.
    UploadLocked,
    /// The client has all the connections that it may.
    TooManyClientConnections,
    /// It has sent too many HTTP/2 frames that bring nothing.
    Flood,
    /// The head is too large.
    HeadTooLarge,
    /// A hook has failed or panicked, or the server has.
    InternalError,
    /// The store's disk has failed.
    StorageFailed,
    /// Nothing can be committed now.
    StoreUnavailable,
    /// The server is out of descriptors or memory.
    Busy,
    /// It has all the connections that it may.
    TooManyConnections,
    /// Its memory budget is used up.
    MemoryExhausted,
    /// It is stopping.
    ShuttingDown,
    /// Its disk is full.
    NoSpace,
}

impl ProblemKind {
    /// Its status for a tus client, where the usual one would mislead. They all try again after a
    /// 423 or a 5xx, and give up after a 400 or a 408, and some after a 409.
    pub(super) fn status_in_tus(self) -> Option<u16> {
        match self {
            Self::UploadTakenOver => Some(423),
            _ => self.is_interruption().then_some(503),
        }
    }

    /// The same for a client of the drafts, which resumes after a 5xx and after nothing else.
    pub(super) fn status_in_draft(self) -> Option<u16> {
        match self {
            Self::LengthExceeded => Some(400),
            Self::UploadLocked => Some(503),
            _ => self.is_interruption().then_some(503),
        }
    }

    /// Its name in IANA's registry of problem types, where the drafts give it one.
    pub(super) fn type_in_draft(self) -> Option<&'static str> {
        match self {
            Self::OffsetMismatch => Some("mismatching-upload-offset"),
            Self::InconsistentLength | Self::LengthExceeded => Some("inconsistent-upload-length"),
            Self::UploadCompleted => Some("completed-upload"),
            _ => None,
        }
    }

    fn is_interruption(self) -> bool {
        use ProblemKind::*;
        matches!(
            self,
            IncompleteBody | HeadTimeout | IdleTimeout | TooSlow | RequestTimeout
        )
    }

    pub(super) fn status_and_code(self) -> (u16, &'static str) {
        match self {
            Self::Form(kind) => {
                let (code, status) = kind.code_and_status();
                (status, code)
            }
            // Its maker gives both.
            Self::Application => (500, ""),
            Self::MalformedRequest => (400, "malformed_request"),
            Self::MalformedFraming => (400, "malformed_framing"),
            Self::MalformedChunk => (400, "malformed_chunk"),
            Self::IncompleteBody => (400, "incomplete_body"),
            Self::InvalidPath => (400, "invalid_path"),
            Self::InvalidMeta => (400, "invalid_meta"),
            Self::PartialUpload => (400, "partial_upload"),
            Self::NotOneFile => (400, "not_one_file"),
            Self::MalformedDigest => (400, "malformed_digest"),
            Self::MalformedGzip => (400, "malformed_gzip"),
            Self::ChecksumMismatch => (400, "checksum_mismatch"),
            Self::NoStore => (400, "no_store"),
            Self::InvalidTusHeader => (400, "invalid_tus_header"),
            Self::InvalidUploadHeader => (400, "invalid_upload_header"),
            Self::InconsistentLength => (400, "inconsistent_length"),
            Self::UploadCompleted => (400, "upload_completed"),
            Self::InvalidConcatenation => (400, "invalid_concatenation"),
            Self::FinalUpload => (403, "final_upload"),
            Self::NotFound => (404, "not_found"),
            Self::MethodNotAllowed => (405, "method_not_allowed"),
            Self::HeadTimeout => (408, "head_timeout"),
            Self::IdleTimeout => (408, "idle_timeout"),
            Self::TooSlow => (408, "too_slow"),
            Self::RequestTimeout => (408, "request_timeout"),
            Self::AlreadyExists => (409, "already_exists"),
            Self::PathConflict => (409, "path_conflict"),
            Self::OffsetMismatch => (409, "offset_mismatch"),
            Self::UploadUnfinished => (409, "upload_unfinished"),
            Self::UploadTakenOver => (409, "upload_taken_over"),
            Self::LengthRequired => (411, "length_required"),
            Self::PreconditionFailed => (412, "precondition_failed"),
            Self::TusVersion => (412, "tus_version"),
            Self::LengthExceeded => (413, "length_exceeded"),
            Self::InflatesTooMuch => (413, "inflates_too_much"),
            Self::WrongContentType => (415, "wrong_content_type"),
            Self::EncodingNotSupported => (415, "encoding_not_supported"),
            Self::RangeNotSatisfiable => (416, "range_not_satisfiable"),
            Self::ExpectationFailed => (417, "expectation_failed"),
            Self::UploadLocked => (423, "upload_locked"),
            Self::TooManyClientConnections => (429, "too_many_client_connections"),
            Self::Flood => (429, "flood"),
            Self::HeadTooLarge => (431, "head_too_large"),
            Self::InternalError => (500, "internal_error"),
            Self::StorageFailed => (500, "storage_failed"),
            Self::StoreUnavailable => (503, "store_unavailable"),
            Self::Busy => (503, "busy"),
            Self::TooManyConnections => (503, "too_many_connections"),
            Self::MemoryExhausted => (503, "memory_exhausted"),
            Self::ShuttingDown => (503, "shutting_down"),
            Self::NoSpace => (507, "no_space"),
        }
    }

    /// The seconds after which the same request may well succeed.
    pub(super) fn retry_after(self) -> Option<&'static str> {
        match self {
            Self::Busy
            | Self::TooManyConnections
            | Self::TooManyClientConnections
            | Self::MemoryExhausted
            | Self::ShuttingDown => Some("1"),
            Self::UploadLocked => Some("5"),
            _ => None,
        }
    }
}

impl From<&http::Malformed> for ProblemKind {
    fn from(error: &http::Malformed) -> Self {
        use http::Malformed::*;
        match error {
            HeadTooLarge | TooManyHeaders => Self::HeadTooLarge,
            Syntax(_) | UnexpectedTls | UnexpectedHttp2 | Authority | PaddedValue | Target
            | Host | BadHost => Self::MalformedRequest,
            BadLength | DifferingLengths | LengthAndEncoding | TransferEncoding => {
                Self::MalformedFraming
            }
            Expectation => Self::ExpectationFailed,
            ChunkSize | ChunkEnding | ChunkLineTooLong => Self::MalformedChunk,
        }
    }
}
