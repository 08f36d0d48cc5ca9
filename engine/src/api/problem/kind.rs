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
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash, strum::IntoStaticStr)]
#[strum(serialize_all = "snake_case")]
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
        use ProblemKind::*;
        let status = match self {
            Form(kind) => {
                let (code, status) = kind.code_and_status();
                return (status, code);
            }
            // Its maker gives both.
            Application => 500,
            MalformedRequest | MalformedFraming | MalformedChunk | IncompleteBody | InvalidPath
            | InvalidMeta | PartialUpload | NotOneFile | MalformedDigest | MalformedGzip
            | ChecksumMismatch | NoStore | InvalidTusHeader | InvalidUploadHeader
            | InconsistentLength | UploadCompleted | InvalidConcatenation => 400,
            FinalUpload => 403,
            NotFound => 404,
            MethodNotAllowed => 405,
            HeadTimeout | IdleTimeout | TooSlow | RequestTimeout => 408,
            AlreadyExists | PathConflict | OffsetMismatch | UploadUnfinished | UploadTakenOver => {
                409
            }
            LengthRequired => 411,
            PreconditionFailed | TusVersion => 412,
            LengthExceeded | InflatesTooMuch => 413,
            WrongContentType | EncodingNotSupported => 415,
            RangeNotSatisfiable => 416,
            ExpectationFailed => 417,
            UploadLocked => 423,
            TooManyClientConnections | Flood => 429,
            HeadTooLarge => 431,
            InternalError | StorageFailed => 500,
            StoreUnavailable | Busy | TooManyConnections | MemoryExhausted | ShuttingDown => 503,
            NoSpace => 507,
        };
        (status, self.into())
    }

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
