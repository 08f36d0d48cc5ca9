//! An HTTP client that sends exactly the bytes that a test gives it.

use std::io::{self, BufRead, BufReader, Read, Write};
use std::net::{Shutdown, SocketAddr, TcpStream};

use serde_json::Value;

use crate::PATIENCE;
use crate::gateway::{is_over_http2, through_gateway};

/// A request head. `start` is the method and the target, as in `PUT /files/a`. A `Host` is added
/// unless `headers` has one.
pub fn head(start: &str, headers: &[&str], len: Option<usize>) -> Vec<u8> {
    let host = (!headers.iter().any(|header| header.starts_with("Host:")))
        .then(|| "Host: localhost".to_owned());
    let length = len.map(|len| format!("Content-Length: {len}"));
    let lines = host
        .into_iter()
        .chain(headers.iter().map(|header| header.to_string()))
        .chain(length);
    format!(
        "{start} HTTP/1.1\r\n{}\r\n",
        lines.map(|line| line + "\r\n").collect::<String>()
    )
    .into_bytes()
}

pub struct Client(BufReader<TcpStream>);

impl Client {
    /// What it sends reaches the server in the version that `TEST_HTTP` names.
    pub fn connect(address: SocketAddr) -> io::Result<Self> {
        let stream = TcpStream::connect(address)?;
        match is_over_http2() {
            true => Self::on(through_gateway(stream)?),
            false => Self::on(stream),
        }
    }

    /// For what only HTTP/1 can say.
    pub fn connect_http1(address: SocketAddr) -> io::Result<Self> {
        Self::on(TcpStream::connect(address)?)
    }

    fn on(stream: TcpStream) -> io::Result<Self> {
        stream.set_nodelay(true)?;
        stream.set_read_timeout(Some(PATIENCE))?;
        stream.set_write_timeout(Some(PATIENCE))?;
        Ok(Self(BufReader::new(stream)))
    }

    pub fn stream(&self) -> &TcpStream {
        self.0.get_ref()
    }

    #[track_caller]
    pub fn send(&mut self, bytes: impl AsRef<[u8]>) -> &mut Self {
        self.stream().write_all(bytes.as_ref()).unwrap();
        self
    }

    pub fn half_close(&mut self) -> &mut Self {
        self.stream().shutdown(Shutdown::Write).unwrap();
        self
    }

    /// Ends a body too soon. Only HTTP/1 can still answer then, and must do so with `status`.
    #[track_caller]
    pub fn break_off(&mut self, status: u16) {
        match self.half_close().try_reply(true) {
            Err(_) if is_over_http2() => {}
            reply => drop(reply.unwrap().problem(status, "incomplete_body", &[])),
        }
    }

    /// Sends all of a request with a `Content-Length`, and only then reads the reply.
    pub fn try_request(&mut self, start: &str, headers: &[&str], body: &[u8]) -> io::Result<Reply> {
        self.stream()
            .write_all(&head(start, headers, Some(body.len())))?;
        self.stream().write_all(body)?;
        self.try_reply(!start.starts_with("HEAD"))
    }

    #[track_caller]
    pub fn request(&mut self, start: &str, headers: &[&str], body: &[u8]) -> Reply {
        self.try_request(start, headers, body).unwrap()
    }

    #[track_caller]
    pub fn reply(&mut self) -> Reply {
        self.try_reply(true).unwrap()
    }

    pub fn try_reply(&mut self, with_body: bool) -> io::Result<Reply> {
        let mut bytes = Vec::new();
        while !bytes.ends_with(b"\r\n\r\n") {
            if self.0.read_until(b'\n', &mut bytes)? == 0 {
                return Err(io::ErrorKind::UnexpectedEof.into());
            }
        }
        let mut headers = [httparse::EMPTY_HEADER; 64];
        let mut parsed = httparse::Response::new(&mut headers);
        parsed.parse(&bytes).map_err(io::Error::other)?;
        let headers = parsed.headers.iter().map(|header| {
            (
                header.name.to_owned(),
                String::from_utf8_lossy(header.value).into_owned(),
            )
        });
        let mut reply = Reply {
            status: parsed.code.unwrap(),
            headers: headers.collect(),
            body: Vec::new(),
        };
        if with_body {
            reply.body = self.read_body(&reply)?;
        }
        Ok(reply)
    }

    pub fn read_body(&mut self, reply: &Reply) -> io::Result<Vec<u8>> {
        if reply.header("transfer-encoding").is_none() {
            let mut body = vec![
                0;
                reply
                    .header("content-length")
                    .map_or(0, |len| len.parse().unwrap())
            ];
            return self.0.read_exact(&mut body).map(|()| body);
        }
        let mut body = Vec::new();
        loop {
            match self.chunk()? {
                last if last.is_empty() => return Ok(body),
                chunk => body.extend(chunk),
            }
        }
    }

    /// The next chunk of a reply whose head has been read. The last one is empty.
    pub fn chunk(&mut self) -> io::Result<Vec<u8>> {
        let mut line = String::new();
        self.0.read_line(&mut line)?;
        let len = usize::from_str_radix(line.trim(), 16).map_err(io::Error::other)?;
        let mut chunk = vec![0; len + 2];
        self.0.read_exact(&mut chunk)?;
        chunk.truncate(len);
        Ok(chunk)
    }

    /// Waits for the server to end the connection. False if it sends anything instead.
    pub fn is_closed(&mut self) -> bool {
        match self.0.fill_buf() {
            Ok(bytes) => bytes.is_empty(),
            Err(error) => error.kind() == io::ErrorKind::ConnectionReset,
        }
    }
}

pub struct Reply {
    pub status: u16,
    pub headers: Vec<(String, String)>,
    pub body: Vec<u8>,
}

impl Reply {
    pub fn header(&self, name: &str) -> Option<&str> {
        self.headers
            .iter()
            .find(|(own, _)| own.eq_ignore_ascii_case(name))
            .map(|(_, value)| value.as_str())
    }

    pub fn text(&self) -> String {
        String::from_utf8_lossy(&self.body).into_owned()
    }

    #[track_caller]
    pub fn expect(self, status: u16) -> Self {
        assert_eq!(self.status, status, "{:.600}", self.text());
        self
    }

    /// The body of a reply with this status.
    #[track_caller]
    pub fn json(self, status: u16) -> Value {
        serde_json::from_slice(&self.expect(status).body).unwrap()
    }

    /// The body of a problem with this status and code, whose detail has each of `mentions`.
    #[track_caller]
    pub fn problem(self, status: u16, code: &str, mentions: &[&str]) -> Value {
        let content_type = self.header("content-type").map(str::to_owned);
        let problem = self.json(status);
        assert_eq!(content_type.as_deref(), Some("application/problem+json"));
        assert_eq!(
            (&problem["status"], &problem["code"]),
            (&status.into(), &code.into()),
            "{}",
            problem["detail"]
        );
        let detail = problem["detail"].as_str().unwrap();
        // There the names of headers are in lower case.
        let has = |word: &&str| {
            detail.contains(word) || (is_over_http2() && detail.contains(&word.to_lowercase()))
        };
        assert!(
            mentions.iter().all(has),
            "{detail:?} lacks one of {mentions:?}"
        );
        problem
    }
}
