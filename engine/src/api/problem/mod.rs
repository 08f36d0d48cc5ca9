//! Why a request failed, as the client is told it: `application/problem+json`.

mod kind;

use std::borrow::Cow;
use std::error::Error;
use std::sync::Arc;
use std::{fmt, io};

use rustix::io::Errno;
use serde::Serialize;
use serde_json::{Map, Value};

use crate::{Field, form, http};
pub use kind::ProblemKind;
pub(crate) use kind::Protocol;

/// A refusal or failure, with its HTTP status, a stable code and the cause in words.
///
/// In a hook, `?` turns any error into one. The engine's and the parser's errors keep their
/// status, also inside an [`io::Error`]. A full disk is a 507, and all else is a 500 whose [`cause`](Self::cause) is not sent
/// to the client.
#[derive(Clone, Debug)]
pub struct Problem(Box<Inner>);

#[derive(Clone, Debug, Serialize)]
struct Inner {
    status: u16,
    code: Cow<'static, str>,
    detail: String,
    #[serde(skip)]
    kind: ProblemKind,
    #[serde(
        skip_serializing_if = "Option::is_none",
        serialize_with = "shared_fields"
    )]
    fields: Option<Arc<[Field]>>,
    /// Those that a protocol asks for.
    #[serde(flatten)]
    members: Map<String, Value>,
    #[serde(skip)]
    headers: Vec<(Cow<'static, str>, Cow<'static, str>)>,
    #[serde(skip)]
    cause: Option<Arc<dyn Error + Send + Sync>>,
}

fn shared_fields<S: serde::Serializer>(
    fields: &Option<Arc<[Field]>>,
    serializer: S,
) -> Result<S::Ok, S::Error> {
    fields.as_deref().serialize(serializer)
}

impl Problem {
    /// `code` is for programs, such as `quota_exceeded`, and `detail` for people.
    pub fn new(status: u16, code: impl Into<Cow<'static, str>>, detail: impl Into<String>) -> Self {
        let (code, detail) = (code.into(), detail.into());
        Self(Box::new(Inner {
            status,
            code,
            detail,
            kind: ProblemKind::Application,
            fields: None,
            members: Map::new(),
            headers: Vec::new(),
            cause: None,
        }))
    }

    /// Adds a header to the problem's reply.
    #[must_use]
    pub fn header(
        mut self,
        name: impl Into<Cow<'static, str>>,
        value: impl Into<Cow<'static, str>>,
    ) -> Self {
        self.0.headers.push((name.into(), value.into()));
        self
    }

    /// Says the cause in other words, and keeps the rest.
    #[must_use]
    pub fn with_detail(mut self, detail: impl Into<String>) -> Self {
        self.0.detail = detail.into();
        self
    }

    /// The HTTP status.
    pub fn status(&self) -> u16 {
        self.0.status
    }

    /// The cause, to match on.
    pub fn kind(&self) -> ProblemKind {
        self.0.kind
    }

    /// The stable code. docs/errors.md lists the engine's own.
    pub fn code(&self) -> &str {
        &self.0.code
    }

    /// The cause, in words that may be shown to the client.
    pub fn detail(&self) -> &str {
        &self.0.detail
    }

    /// The form's fields that had been read when it failed.
    pub fn fields(&self) -> &[Field] {
        self.0.fields.as_deref().unwrap_or_default()
    }

    /// The error behind a 5xx, for the log.
    pub fn cause(&self) -> Option<&(dyn Error + Send + Sync + 'static)> {
        self.0.cause.as_deref()
    }

    /// What its reply's body holds.
    pub(crate) fn document(&self) -> &impl Serialize {
        &self.0
    }

    pub(crate) fn into_headers(self) -> Vec<(Cow<'static, str>, Cow<'static, str>)> {
        self.0.headers
    }

    pub(crate) fn with_fields(mut self, fields: Vec<Field>) -> Self {
        self.0.fields = Some(fields.into());
        self
    }

    pub(crate) fn with_member(mut self, name: &str, value: impl Into<Value>) -> Self {
        self.0.members.insert(name.to_owned(), value.into());
        self
    }

    /// For a status that a protocol asks for in the place of the kind's own.
    pub(crate) fn with_status(mut self, status: u16) -> Self {
        self.0.status = status;
        self
    }

    pub(crate) fn of(kind: ProblemKind, detail: impl Into<String>) -> Self {
        let (status, code) = kind.status_and_code();
        let mut problem = Self::new(status, code, detail);
        problem.0.kind = kind;
        match kind.retry_after() {
            Some(seconds) => problem.header("Retry-After", seconds),
            None => problem,
        }
    }

    /// Whether the same request may succeed later. Any other problem is a refusal.
    pub(crate) fn may_pass_later(&self) -> bool {
        matches!(self.status(), 408 | 409 | 423 | 429 | 500..)
    }

    /// Whether the body stopped making sense, which says nothing against the bytes before that.
    pub(crate) fn is_broken_body(&self) -> bool {
        use ProblemKind::*;
        matches!(
            self.0.kind,
            IncompleteBody | MalformedChunk | MalformedFraming
        )
    }

    /// Whether the store's disk failed, or had no room.
    pub(crate) fn is_disks_fault(&self) -> bool {
        matches!(
            self.0.kind,
            ProblemKind::StorageFailed | ProblemKind::NoSpace
        ) && self.0.cause.is_some()
    }

    /// Gives it the status that leads a client of `protocol` to do the right thing.
    pub(crate) fn in_protocol(mut self, protocol: Protocol) -> Self {
        let status = match protocol {
            // After any other, tus-js-client drops the upload and starts a new one from its first byte.
            Protocol::TusHead if self.may_pass_later() => Some(423),
            Protocol::Tus | Protocol::TusHead => self.0.kind.status_in_tus(),
            Protocol::Draft => self.0.kind.status_in_draft(),
            Protocol::Http => None,
        };
        self.0.status = status.unwrap_or(self.0.status);
        match self.0.kind.type_in_draft() {
            Some(name) if protocol == Protocol::Draft => {
                let uri = format!("https://iana.org/assignments/http-problem-types#{name}");
                self.with_member("type", uri)
            }
            _ => self,
        }
    }

    /// A 500 for a `cause` that `?` does not take, such as a boxed error, `anyhow`'s or a message.
    pub fn internal(cause: impl Into<Box<dyn Error + Send + Sync>>) -> Self {
        Self::of(
            ProblemKind::InternalError,
            "the server failed while handling the request",
        )
        .caused_by(cause)
    }

    /// For a failure of the store's own I/O, whose text is safe to show.
    pub(crate) fn storage(error: io::Error) -> Self {
        Self::for_errno(&error)
            .unwrap_or_else(|| {
                Self::of(
                    ProblemKind::StorageFailed,
                    format!("the store failed: {error}"),
                )
            })
            .caused_by(error)
    }

    /// Adds a [`cause`](Self::cause) for the log, which the client is not told.
    #[must_use]
    pub fn caused_by(mut self, cause: impl Into<Box<dyn Error + Send + Sync>>) -> Self {
        self.0.cause = Some(cause.into().into());
        self
    }

    /// The refusal that `error` is, or that it carries through `Read` or `Write`.
    fn known(error: &(dyn Error + 'static)) -> Option<Self> {
        if let Some(known) = error.downcast_ref::<form::Error>() {
            let kind = ProblemKind::Form(known.kind());
            (known.status() < 500).then(|| Self::of(kind, known.to_string()))
        } else if let Some(known) = error.downcast_ref::<http::Malformed>() {
            Some(Self::of(known.into(), known.to_string()))
        } else if let Some(Boxed(problem)) = error.downcast_ref() {
            Some(problem.clone())
        } else {
            Self::known(error.downcast_ref::<io::Error>()?.get_ref()?)
        }
    }

    fn for_errno(error: &io::Error) -> Option<Self> {
        Some(match crate::io::errno(error)? {
            Errno::NOSPC | Errno::DQUOT => {
                Self::of(ProblemKind::NoSpace, "the server's disk is full")
            }
            Errno::FBIG => Self::of(
                ProblemKind::Form(form::ErrorKind::FileTooLarge),
                "the file is larger than the server's file system allows",
            ),
            Errno::MFILE | Errno::NFILE => Self::of(
                ProblemKind::Busy,
                "the server has run out of file descriptors",
            ),
            Errno::NOMEM | Errno::NOBUFS => {
                Self::of(ProblemKind::Busy, "the server has run out of memory")
            }
            _ => return None,
        })
    }
}

impl<E: Error + Send + Sync + 'static> From<E> for Problem {
    fn from(error: E) -> Self {
        if let Some(problem) = Self::known(&error) {
            return problem;
        }
        let error: Box<dyn Error + Send + Sync> = Box::new(error);
        match error.downcast_ref().and_then(Self::for_errno) {
            Some(problem) => problem.caused_by(error),
            None => Self::internal(error),
        }
    }
}

/// A problem cannot be an [`Error`] itself, since every error converts to it.
#[derive(Debug, thiserror::Error)]
#[error("{0}")]
struct Boxed(Problem);

impl From<Problem> for Box<dyn Error + Send + Sync> {
    fn from(problem: Problem) -> Self {
        Box::new(Boxed(problem))
    }
}

impl From<Problem> for Box<dyn Error> {
    fn from(problem: Problem) -> Self {
        Box::new(Boxed(problem))
    }
}

/// `?` in a hook turns it back into the same problem.
impl From<Problem> for io::Error {
    fn from(problem: Problem) -> Self {
        Self::other(Boxed(problem))
    }
}

impl From<Problem> for anyhow::Error {
    fn from(problem: Problem) -> Self {
        Self::new(Boxed(problem))
    }
}

impl fmt::Display for Problem {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "{} {}: {}", self.0.status, self.0.code, self.0.detail)
    }
}
