//! The one error type of the parser and the form readers, and the one table of codes and statuses.

use std::{error, fmt, io, sync::Arc};

type Cause = Box<dyn error::Error + Send + Sync>;

/// Why a body, one of its files or a setting was refused.
///
/// `Display` names the cause and, for a limit, its value and its setting. It may quote the client's
/// text, shortened and with control characters escaped.
#[derive(Clone, thiserror::Error)]
#[error(transparent)]
pub struct Error(Arc<Details>);

#[derive(Debug, thiserror::Error)]
#[error("{detail}")]
struct Details {
    kind: ErrorKind,
    detail: String,
    source: Option<Cause>,
}

/// What kind of thing an [`Error`] is. Its [code](Error::code) is the same name in snake case.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
#[non_exhaustive]
pub enum ErrorKind {
    /// The body's `Content-Type` is not one that the reader takes.
    UnsupportedMediaType,
    /// It names no boundary.
    MissingBoundary,
    /// The boundary is empty, too long or otherwise unusable.
    InvalidBoundary,
    /// The delimiters make no sense.
    MalformedMultipart,
    /// The body ended before its closing delimiter.
    IncompleteMultipart,
    /// Its delimiters end their lines in different ways.
    MixedLineEndings,
    /// A part's head cannot be read, or has no name.
    MalformedPartHead,
    /// A part's base64 or quoted-printable is broken, or its encoding unknown.
    InvalidTransferEncoding,
    /// Multipart bodies lie too deep within each other.
    NestingTooDeep,
    /// A part's head is too large, or all that are kept are together.
    PartHeadTooLarge,
    /// There is too much text before the first delimiter.
    PreambleTooLarge,
    /// There is too much text after the last.
    EpilogueTooLarge,
    /// The whole body is beyond its limit.
    RequestTooLarge,
    /// A file is beyond its limit, or too large to be loaded into memory.
    FileTooLarge,
    /// A text field is beyond its limit.
    FieldTooLarge,
    /// The fields are too large together.
    FieldsTooLarge,
    /// There are too many parts, in all or of one name.
    TooManyParts,
    /// There are too many files.
    TooManyFiles,
    /// A file's type or extension is not allowed.
    TypeNotAllowed,
    /// A part's name is not among the allowed ones.
    NameNotAllowed,
    /// A name that may come once has come again.
    RepeatedName,
    /// A field is missing, or does not fit its member.
    InvalidForm,
    /// The program has given a bad type pattern or charset label.
    InvalidSetting,
    /// The body's source has failed.
    ReadFailed,
    /// A file could not be written or read.
    StorageFailed,
}

impl ErrorKind {
    pub(crate) fn code_and_status(self) -> (&'static str, u16) {
        match self {
            Self::UnsupportedMediaType => ("unsupported_media_type", 415),
            Self::MissingBoundary => ("missing_boundary", 400),
            Self::InvalidBoundary => ("invalid_boundary", 400),
            Self::MalformedMultipart => ("malformed_multipart", 400),
            Self::IncompleteMultipart => ("incomplete_multipart", 400),
            Self::MixedLineEndings => ("mixed_line_endings", 400),
            Self::MalformedPartHead => ("malformed_part_head", 400),
            Self::InvalidTransferEncoding => ("invalid_transfer_encoding", 400),
            Self::NestingTooDeep => ("nesting_too_deep", 400),
            Self::PartHeadTooLarge => ("part_head_too_large", 431),
            Self::PreambleTooLarge => ("preamble_too_large", 413),
            Self::EpilogueTooLarge => ("epilogue_too_large", 413),
            Self::RequestTooLarge => ("request_too_large", 413),
            Self::FileTooLarge => ("file_too_large", 413),
            Self::FieldTooLarge => ("field_too_large", 413),
            Self::FieldsTooLarge => ("fields_too_large", 413),
            Self::TooManyParts => ("too_many_parts", 413),
            Self::TooManyFiles => ("too_many_files", 413),
            Self::TypeNotAllowed => ("type_not_allowed", 415),
            Self::NameNotAllowed => ("name_not_allowed", 400),
            Self::RepeatedName => ("repeated_name", 400),
            Self::InvalidForm => ("invalid_form", 400),
            Self::InvalidSetting => ("invalid_setting", 500),
            Self::ReadFailed => ("read_failed", 400),
            Self::StorageFailed => ("storage_failed", 500),
        }
    }

    #[cold]
    pub(crate) fn error(self, detail: impl Into<String>) -> Error {
        Error(Arc::new(Details {
            kind: self,
            detail: detail.into(),
            source: None,
        }))
    }

    #[cold]
    pub(crate) fn caused(self, what: impl fmt::Display, source: impl Into<Cause>) -> Error {
        let source = source.into();
        Error(Arc::new(Details {
            kind: self,
            detail: format!("{what}: {source}"),
            source: Some(source),
        }))
    }
}

impl Error {
    /// The cause, to match on.
    pub fn kind(&self) -> ErrorKind {
        self.0.kind
    }

    /// A stable name for the cause, such as `file_too_large`.
    pub fn code(&self) -> &'static str {
        self.0.kind.code_and_status().0
    }

    /// The HTTP status that a server should answer with.
    pub fn status(&self) -> u16 {
        self.0.kind.code_and_status().1
    }
}

impl fmt::Debug for Error {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "{}: {}", self.code(), self.0.detail)
    }
}

/// The [`Error`] stays inside, where [`io::Error::downcast`] finds it.
impl From<Error> for io::Error {
    fn from(error: Error) -> Self {
        let cause = error.0.source.as_ref();
        let kind = match cause.and_then(|cause| cause.downcast_ref::<io::Error>()) {
            Some(cause) => cause.kind(),
            None if error.0.kind == ErrorKind::IncompleteMultipart => io::ErrorKind::UnexpectedEof,
            None => io::ErrorKind::InvalidData,
        };
        io::Error::new(kind, error)
    }
}

/// A client's text as it may appear in a message: quoted, escaped and short.
pub(crate) fn quoted(text: impl AsRef<[u8]>) -> String {
    const SHOWN_CHARS: usize = 80;
    let text = String::from_utf8_lossy(text.as_ref());
    match text.char_indices().nth(SHOWN_CHARS) {
        Some((cut, _)) => format!("{:?}…", &text[..cut]),
        None => format!("{text:?}"),
    }
}
