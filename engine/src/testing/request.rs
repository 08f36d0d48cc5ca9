//! A request that a test puts together, and its way over a real socket.

use std::io::{self, Read, Write};
use std::net::{Shutdown, SocketAddr, TcpStream};
use std::time::Duration;

use super::TestReply;
use crate::form::ReadBody;
use crate::http::is_header;
use crate::multipart::PartLabel;

/// It bounds a test that would hang.
const PATIENCE: Duration = Duration::from_secs(60);

/// A request to a [`TestServer`](super::TestServer). Fields and files make its body a form.
#[derive(Debug)]
#[must_use = "a request does nothing until it is sent"]
pub struct TestRequest {
    address: SocketAddr,
    method: String,
    target: String,
    headers: Vec<(String, String)>,
    form: Option<ReadBody<'static>>,
    raw: Option<Vec<u8>>,
}

impl TestRequest {
    pub(super) fn new(address: SocketAddr, method: &str, target: &str) -> Self {
        Self {
            address,
            method: method.into(),
            target: target.into(),
            headers: Vec::new(),
            form: None,
            raw: None,
        }
    }

    /// Adds a header. It outranks the request's own `Host` or `Content-Type`.
    pub fn header(mut self, name: &str, value: &str) -> Self {
        self.headers.push((name.into(), value.into()));
        self
    }

    /// Adds a text field.
    pub fn field(self, name: &str, value: &str) -> Self {
        self.part(&PartLabel::field(name), value)
    }

    /// Adds a file, of type `application/octet-stream`.
    pub fn file(self, name: &str, filename: &str, content: impl AsRef<[u8]>) -> Self {
        self.part(&PartLabel::file(name, filename), content)
    }

    /// Adds a part with a type or headers of its own.
    pub fn part(mut self, label: &PartLabel, content: impl AsRef<[u8]>) -> Self {
        let form = self.form.take().unwrap_or_default();
        self.form = Some(form.bytes(label, content.as_ref().to_vec()));
        self
    }

    /// Sets a raw body.
    pub fn body(mut self, content: impl AsRef<[u8]>) -> Self {
        self.raw = Some(content.as_ref().to_vec());
        self
    }

    /// Sends it, and waits for the whole reply. Any status is `Ok`. It fails if the request cannot be
    /// written as it is, if the reply is cut off, or after a minute of silence.
    pub fn send(mut self) -> io::Result<TestReply> {
        let wire = self.encode()?;
        let mut socket = &TcpStream::connect(self.address)?;
        socket.set_read_timeout(Some(PATIENCE))?;
        let mut reply = Vec::new();
        let read = std::thread::scope(|scope| {
            // A refusal may come before all of the body has gone.
            scope.spawn(move || socket.write_all(&wire));
            let read = socket.read_to_end(&mut reply);
            let _ = socket.shutdown(Shutdown::Both);
            read
        });
        TestReply::parse(&reply, self.method == "HEAD").or_else(|cut| read.and(Err(cut)))
    }

    fn encode(&mut self) -> io::Result<Vec<u8>> {
        let invalid = |fault: String| Err(io::Error::new(io::ErrorKind::InvalidInput, fault));
        let mut own = vec![("Host".into(), self.address.to_string())];
        let mut body = Vec::new();
        match (self.form.take(), self.raw.take()) {
            (Some(_), Some(_)) => {
                return invalid("a request cannot have both a form and a raw body".into());
            }
            (Some(mut form), None) => {
                own.push(("Content-Type".into(), form.content_type()));
                form.read_to_end(&mut body)?;
            }
            (None, raw) => body = raw.unwrap_or_default(),
        }
        own.push(("Content-Length".to_owned(), body.len().to_string()));
        let is_given = |name: &str| {
            self.headers
                .iter()
                .any(|(given, _)| given.eq_ignore_ascii_case(name))
        };
        own.retain(|(name, _)| !is_given(name));

        let line = format!("{} {}", self.method, self.target);
        if line.matches(' ').count() > 1 || line.contains(char::is_control) {
            return invalid(format!(
                "{line:?} has a space or a control character that is not percent-encoded"
            ));
        }
        let mut head = format!("{line} HTTP/1.1\r\nConnection: close\r\n");
        for (name, value) in own.iter().chain(&self.headers) {
            if !is_header(name, value) {
                return invalid(format!(
                    "the header {name:?} has a character that a header cannot hold"
                ));
            }
            head.extend([name, ": ", value, "\r\n"]);
        }
        Ok([head.as_bytes(), b"\r\n", &body].concat())
    }
}
