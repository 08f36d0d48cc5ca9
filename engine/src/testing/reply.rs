//! The reply that a test gets.

use std::{fmt, io};

use ::http::{HeaderMap, HeaderName};
use serde::de::DeserializeOwned;

use crate::http::Framing;

const MAX_HEADERS: usize = 256;

/// The final reply to a [`TestRequest`](super::TestRequest).
#[derive(Clone)]
pub struct TestReply {
    status: u16,
    headers: HeaderMap<String>,
    body: Vec<u8>,
}

impl TestReply {
    /// The HTTP status.
    pub fn status(&self) -> u16 {
        self.status
    }

    /// The first header of this name, in any letter case.
    pub fn header(&self, name: &str) -> Option<&str> {
        self.headers.get(name).map(String::as_str)
    }

    /// The body.
    pub fn bytes(&self) -> &[u8] {
        &self.body
    }

    /// The body as text, with U+FFFD for what is not UTF-8.
    pub fn text(&self) -> String {
        String::from_utf8_lossy(&self.body).into_owned()
    }

    /// The body as JSON, such as a [`Receipt`](crate::Receipt).
    pub fn json<T: DeserializeOwned>(&self) -> io::Result<T> {
        Ok(serde_json::from_slice(&self.body)?)
    }

    /// `wire` is all that the connection has brought.
    pub(super) fn parse(mut wire: &[u8], is_head: bool) -> io::Result<Self> {
        let mut reply = Self::parse_head(&mut wire)?;
        while reply.status < 200 {
            reply = Self::parse_head(&mut wire)?;
        }
        let mut framing = match (
            reply.header("content-length"),
            reply.header("transfer-encoding"),
        ) {
            _ if is_head => Framing::Length(0),
            (Some(len), _) => Framing::Length(len.parse().map_err(io::Error::other)?),
            (None, Some(_)) => Framing::chunked(),
            (None, None) => Framing::Length(wire.len() as u64),
        };
        while let Some(bytes) = framing.next(&mut wire).map_err(io::Error::other)? {
            reply.body.extend(bytes);
        }
        framing.is_done().then_some(reply).ok_or_else(cut_off)
    }

    fn parse_head(wire: &mut &[u8]) -> io::Result<Self> {
        let mut headers = [httparse::EMPTY_HEADER; MAX_HEADERS];
        let mut head = httparse::Response::new(&mut headers);
        let httparse::Status::Complete(len) = head.parse(wire).map_err(io::Error::other)? else {
            return Err(cut_off());
        };
        *wire = &wire[len..];
        let mut headers = HeaderMap::default();
        for header in head.headers.iter() {
            let name: HeaderName = header.name.parse().map_err(io::Error::other)?;
            headers.append(name, String::from_utf8_lossy(header.value).into_owned());
        }
        Ok(Self {
            status: head.code.unwrap_or_default(),
            headers,
            body: Vec::new(),
        })
    }
}

fn cut_off() -> io::Error {
    io::Error::new(io::ErrorKind::UnexpectedEof, "the reply was cut off")
}

/// Shows the body as text, which is what a failed assertion needs.
impl fmt::Debug for TestReply {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("TestReply")
            .field("status", &self.status)
            .field("headers", &self.headers)
            .field("body", &format_args!("{:.2000}", self.text()))
            .finish()
    }
}
