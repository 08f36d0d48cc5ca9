//! A reply, as a handler builds it.

use std::borrow::Cow;
use std::cell::RefCell;
use std::ops::Range;
use std::rc::Rc;
use std::time::SystemTime;
use std::{fmt, io};

use bytes::Bytes;
use futures_core::Stream;
use serde::Serialize;

use super::pieces::Pieces;
use crate::Problem;
use crate::http::is_header;
use crate::io::{Excerpt, File, Seam};

/// The engine writes these itself, since they frame the reply.
const RESERVED_HEADERS: [&str; 4] = ["content-length", "transfer-encoding", "connection", "date"];

/// A status and headers, with bytes, a file or a stream.
///
/// ```
/// # use forebay_engine::Reply;
/// let reply = Reply::new(303).header("Location", "/thanks").text("Thank you.\n");
/// assert_eq!(reply.status(), 303);
/// ```
#[must_use]
pub struct Reply {
    pub(crate) status: u16,
    pub(crate) headers: Vec<(Cow<'static, str>, Cow<'static, str>)>,
    pub(crate) content: Content,
    /// Why this reply cannot be sent.
    fault: Option<Problem>,
}

pub(crate) enum Content {
    Bytes(Bytes),
    File(Excerpt),
    Stream(Box<dyn Pieces>, Option<u64>),
}

impl Content {
    pub(crate) fn len(&self) -> Option<u64> {
        match self {
            Self::Bytes(bytes) => Some(bytes.len() as u64),
            Self::File(excerpt) => Some(excerpt.len()),
            Self::Stream(_, len) => *len,
        }
    }
}

/// For a reply's `Date` header.
pub(crate) fn date_now() -> Rc<str> {
    thread_local! {
        static LAST: RefCell<Option<(u64, Rc<str>)>> = const { RefCell::new(None) };
    }
    let since = SystemTime::UNIX_EPOCH.elapsed().unwrap_or_default();
    LAST.with_borrow_mut(|last| {
        last.take_if(|(second, _)| *second != since.as_secs());
        let format = || httpdate::fmt_http_date(SystemTime::UNIX_EPOCH + since).into();
        Rc::clone(&last.get_or_insert_with(|| (since.as_secs(), format())).1)
    })
}

impl Reply {
    /// A reply with no body. With a status outside 200 to 599, a 500 is sent in its place.
    pub fn new(status: u16) -> Self {
        let fault = (!(200..600).contains(&status))
            .then(|| Problem::internal(format!("{status} is not a reply's status")));
        Self {
            status,
            headers: Vec::new(),
            content: Content::Bytes(Bytes::new()),
            fault,
        }
    }

    /// The HTTP status.
    pub fn status(&self) -> u16 {
        self.status
    }

    /// Adds a header. `Content-Type` replaces an earlier one, and `Content-Length`,
    /// `Transfer-Encoding`, `Connection` and `Date` are left to the engine.
    ///
    /// If the header is not valid, as with a line break in a client's text, a 500 is sent in the
    /// reply's place.
    pub fn header(
        mut self,
        name: impl Into<Cow<'static, str>>,
        value: impl Into<Cow<'static, str>>,
    ) -> Self {
        let (name, value) = (name.into(), value.into());
        if !is_header(&name, &value) {
            self.fault = Some(Problem::internal(format!(
                "the reply's header {name:?} has a character that a header cannot hold"
            )));
        } else if !RESERVED_HEADERS
            .iter()
            .any(|reserved| name.eq_ignore_ascii_case(reserved))
        {
            if name.eq_ignore_ascii_case("content-type") {
                self.headers
                    .retain(|(earlier, _)| !earlier.eq_ignore_ascii_case(&name));
            }
            self.headers.push((name, value));
        }
        self
    }

    /// Adds headers that the engine has made, and knows to be valid.
    pub(crate) fn own_headers<const N: usize>(
        mut self,
        headers: [(&'static str, Cow<'static, str>); N],
    ) -> Self {
        // Some more always follow.
        self.headers.reserve(2 * N);
        (self.headers).extend(headers.map(|(name, value)| (name.into(), value)));
        self
    }

    /// Sets the body.
    pub fn bytes(self, bytes: impl Into<Bytes>) -> Self {
        Self {
            content: Content::Bytes(bytes.into()),
            ..self
        }
    }

    /// Sets the body, and its type to plain UTF-8 text.
    pub fn text(self, text: impl Into<String>) -> Self {
        self.header("Content-Type", "text/plain; charset=utf-8")
            .bytes(text.into())
    }

    /// Sets the body to `value`, and its type to JSON.
    pub fn json(self, value: &(impl Serialize + ?Sized)) -> Self {
        self.typed("application/json", value)
    }

    /// Sets the body to the whole of a file, which is spliced to the socket.
    pub fn file(self, file: std::fs::File) -> Self {
        match file.metadata() {
            Ok(metadata) => self.file_range(
                File::new(file, String::new(), Seam::default()),
                0..metadata.len(),
            ),
            Err(error) => Self {
                fault: Some(error.into()),
                ..self
            },
        }
    }

    /// Sets the body to a stream, which is polled as fast as the client reads. Without a `len` it
    /// is sent in chunks. If it fails or has another length, the reply is cut off.
    pub fn stream(
        self,
        stream: impl Stream<Item = io::Result<Bytes>> + 'static,
        len: Option<u64>,
    ) -> Self {
        self.pieces(Box::pin(stream), len)
    }

    pub(crate) fn pieces(self, pieces: impl Pieces + 'static, len: Option<u64>) -> Self {
        Self {
            content: Content::Stream(Box::new(pieces), len),
            ..self
        }
    }

    pub(crate) fn file_range(self, file: File, range: Range<u64>) -> Self {
        Self {
            content: Content::File(Excerpt::new(file.into(), range)),
            ..self
        }
    }

    fn typed(self, content_type: &'static str, value: &(impl Serialize + ?Sized)) -> Self {
        let mut json = Vec::with_capacity(512);
        if let Err(error) = serde_json::to_writer(&mut json, value) {
            return Self {
                fault: Some(error.into()),
                ..self
            };
        }
        json.push(b'\n');
        self.header("Content-Type", content_type).bytes(json)
    }

    pub(crate) fn without_header(mut self, name: &str) -> Self {
        (self.headers).retain(|(own, _)| !own.eq_ignore_ascii_case(name));
        self
    }

    pub(crate) fn has_header(&self, name: &str) -> bool {
        self.headers
            .iter()
            .any(|(own, _)| own.eq_ignore_ascii_case(name))
    }

    pub(crate) fn checked(self) -> Result<Self, Problem> {
        self.fault.clone().map_or(Ok(self), Err)
    }

    /// The bytes of the body that are in memory.
    pub(crate) fn memory(&self) -> usize {
        if let Content::Bytes(bytes) = &self.content {
            bytes.len()
        } else {
            0
        }
    }
}

impl Problem {
    /// The `application/problem+json` reply.
    pub fn into_reply(self) -> Reply {
        let reply = Reply::new(self.status()).typed("application/problem+json", self.document());
        self.into_headers()
            .into_iter()
            .fold(reply, |reply, (name, value)| reply.header(name, value))
    }
}

impl fmt::Debug for Reply {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("Reply")
            .field("status", &self.status)
            .field("headers", &self.headers)
            .finish_non_exhaustive()
    }
}
