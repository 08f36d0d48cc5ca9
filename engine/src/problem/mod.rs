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
pub(crate) use kind::{Kind, Protocol};

/// A refusal or failure, with its HTTP status, a stable code and the cause in words.
///
/// In a hook, `?` turns any error into one. The engine's and the parser's errors keep their
/// status, a full disk is a 507, and all else is a 500 whose [`cause`](Self::cause) is not sent
/// to the client.
#[derive(Clone, Debug)]
pub struct Problem(Box<Inner>);

#[derive(Clone, Debug, Serialize)]
struct Inner {
    status: u16,
    code: Cow<'static, str>,
    detail: String,
    /// `None` for a handler's own problem, and for the parser's.
    #[serde(skip)]
    kind: Option<Kind>,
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
            kind: None,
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

    /// The stable code. docs/http.md lists the engine's own.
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

    pub(crate) fn is(&self, kind: Kind) -> bool {
        self.0.kind == Some(kind)
    }

    pub(crate) fn of(kind: Kind, detail: impl Into<String>) -> Self {
        let (status, code) = kind.status_and_code();
        let mut problem = Self::new(status, code, detail);
        problem.0.kind = Some(kind);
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
        use Kind::*;
        matches!(
            self.0.kind,
            Some(IncompleteBody | MalformedChunk | MalformedFraming)
        )
    }

    /// Whether the store's disk failed, or had no room.
    pub(crate) fn is_disks_fault(&self) -> bool {
        matches!(self.0.kind, Some(Kind::StorageFailed | Kind::NoSpace)) && self.0.cause.is_some()
    }

    /// Gives it the status that leads a client of `protocol` to do the right thing.
    pub(crate) fn in_protocol(mut self, protocol: Protocol) -> Self {
        let status = match protocol {
            // After any other, tus-js-client drops the upload and starts a new one from its first byte.
            Protocol::TusHead if self.may_pass_later() => Some(423),
            Protocol::Tus | Protocol::TusHead => self.0.kind.and_then(Kind::status_in_tus),
            Protocol::Draft => self.0.kind.and_then(Kind::status_in_draft),
            Protocol::Http => None,
        };
        self.0.status = status.unwrap_or(self.0.status);
        match self.0.kind.and_then(Kind::type_in_draft) {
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
            Kind::InternalError,
            "the server failed while handling the request",
        )
        .caused_by(cause)
    }

    /// For a failure of the store's own I/O, whose text is safe to show.
    pub(crate) fn storage(error: io::Error) -> Self {
        Self::for_errno(&error)
            .unwrap_or_else(|| Self::of(Kind::StorageFailed, format!("the store failed: {error}")))
            .caused_by(error)
    }

    /// Adds a [`cause`](Self::cause) for the log, which the client is not told.
    #[must_use]
    pub fn caused_by(mut self, cause: impl Into<Box<dyn Error + Send + Sync>>) -> Self {
        self.0.cause = Some(cause.into().into());
        self
    }

    fn for_errno(error: &io::Error) -> Option<Self> {
        Some(match crate::io::errno(error)? {
            Errno::NOSPC | Errno::DQUOT => Self::of(Kind::NoSpace, "the server's disk is full"),
            Errno::FBIG => Self::of(
                Kind::FileTooLarge,
                "the file is larger than the server's file system allows",
            ),
            Errno::MFILE | Errno::NFILE => {
                Self::of(Kind::Busy, "the server has run out of file descriptors")
            }
            Errno::NOMEM | Errno::NOBUFS => {
                Self::of(Kind::Busy, "the server has run out of memory")
            }
            _ => return None,
        })
    }
}

impl<E: Error + Send + Sync + 'static> From<E> for Problem {
    fn from(error: E) -> Self {
        let error: Box<dyn Error + Send + Sync> = Box::new(error);
        if let Some(known) = error
            .downcast_ref::<form::Error>()
            .filter(|known| known.status() < 500)
        {
            Self::new(known.status(), known.code(), known.to_string())
        } else if let Some(known) = error.downcast_ref::<http::Error>() {
            Self::of(known.into(), known.to_string())
        } else if let Some(problem) = error.downcast_ref().and_then(Self::for_errno) {
            problem.caused_by(error)
        } else {
            Self::internal(error)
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

impl fmt::Display for Problem {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "{} {}: {}", self.0.status, self.0.code, self.0.detail)
    }
}
