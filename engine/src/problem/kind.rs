//! The engine's own problems, and the one table of their statuses and codes.
//!
//! `form` and `multipart` work without the engine, so their errors bring their own.

use crate::http;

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

/// docs/http.md and docs/resumable.md say what each code means.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum Kind {
    MalformedRequest,
    MalformedFraming,
    MalformedChunk,
    IncompleteBody,
    InvalidPath,
    InvalidMeta,
    PartialUpload,
    UnsupportedPrecondition,
    MalformedDigest,
    MalformedGzip,
    ChecksumMismatch,
    /// As the last, for the digest that a resumable upload's protocol gives of one request's bytes.
    ChunkChecksumMismatch,
    NoStore,
    InvalidTusHeader,
    InvalidUploadHeader,
    InconsistentLength,
    UploadCompleted,
    InvalidConcatenation,
    /// As the last, where sending a piece again would help.
    PieceGone,
    FinalUpload,
    NotFound,
    MethodNotAllowed,
    HeadTimeout,
    IdleTimeout,
    TooSlow,
    RequestTimeout,
    AlreadyExists,
    PathConflict,
    OffsetMismatch,
    UploadUnfinished,
    UploadTakenOver,
    LengthRequired,
    PreconditionFailed,
    TusVersion,
    FileTooLarge,
    LengthExceeded,
    InflatesTooMuch,
    WrongContentType,
    EncodingNotSupported,
    RangeNotSatisfiable,
    ExpectationFailed,
    UploadLocked,
    TooManyClientConnections,
    Flood,
    HeadTooLarge,
    InternalError,
    StorageFailed,
    /// Nothing can be committed now.
    StoreUnavailable,
    Busy,
    TooManyConnections,
    MemoryExhausted,
    ShuttingDown,
    NoSpace,
}

impl Kind {
    /// Its status for a tus client, where the usual one would mislead. They all try again after a
    /// 423 or a 5xx, and give up after a 400 or a 408, and some after a 409.
    pub(super) fn status_in_tus(self) -> Option<u16> {
        match self {
            Self::ChunkChecksumMismatch => Some(460),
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
        use Kind::*;
        matches!(
            self,
            IncompleteBody | HeadTimeout | IdleTimeout | TooSlow | RequestTimeout
        )
    }

    pub(super) fn status_and_code(self) -> (u16, &'static str) {
        match self {
            Self::MalformedRequest => (400, "malformed_request"),
            Self::MalformedFraming => (400, "malformed_framing"),
            Self::MalformedChunk => (400, "malformed_chunk"),
            Self::IncompleteBody => (400, "incomplete_body"),
            Self::InvalidPath => (400, "invalid_path"),
            Self::InvalidMeta => (400, "invalid_meta"),
            Self::PartialUpload => (400, "partial_upload"),
            Self::UnsupportedPrecondition => (400, "unsupported_precondition"),
            Self::MalformedDigest => (400, "malformed_digest"),
            Self::MalformedGzip => (400, "malformed_gzip"),
            Self::ChecksumMismatch | Self::ChunkChecksumMismatch => (400, "checksum_mismatch"),
            Self::NoStore => (400, "no_store"),
            Self::InvalidTusHeader => (400, "invalid_tus_header"),
            Self::InvalidUploadHeader => (400, "invalid_upload_header"),
            Self::InconsistentLength => (400, "inconsistent_length"),
            Self::UploadCompleted => (400, "upload_completed"),
            Self::InvalidConcatenation => (400, "invalid_concatenation"),
            Self::PieceGone => (409, "invalid_concatenation"),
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
            Self::FileTooLarge => (413, "file_too_large"),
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

impl From<&http::Error> for Kind {
    fn from(error: &http::Error) -> Self {
        use http::Error::*;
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
