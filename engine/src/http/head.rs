//! A request's head, parsed by httparse and checked for what decides where its body ends.

use std::mem::MaybeUninit;
use std::ops::Range;

use super::{Framing, Malformed, PREFACE};

const MAX_HEAD: usize = 64 << 10;
const MAX_HEADERS: usize = 256;
const TLS_HANDSHAKE: u8 = 0x16;

/// Finds a head in input that grows, in linear time however it trickles in.
#[derive(Default)]
pub(crate) struct HeadReader {
    /// How much of the input is known to hold no blank line.
    searched: usize,
    /// The input's length when it was last parsed.
    parsed: usize,
    /// Where the request line starts, after any blank lines.
    start: usize,
}

impl HeadReader {
    /// `input` must extend that of the last call. Returns the head and the bytes that it took.
    pub(crate) fn read(&mut self, input: &[u8]) -> Result<Option<(Head, usize)>, Malformed> {
        if input.starts_with(PREFACE) {
            return Err(Malformed::UnexpectedHttp2);
        } else if PREFACE.starts_with(input) {
            return Ok(None);
        }
        let input = &input[..input.len().min(MAX_HEAD)];
        let full = input.len() == MAX_HEAD;
        self.start += input[self.start..]
            .iter()
            .take_while(|byte| matches!(byte, b'\r' | b'\n'))
            .count();
        let fresh = &input[self.searched.saturating_sub(2).max(self.start)..];
        self.searched = input.len();
        // Parsing at every doubling refuses garbage early, and costs twice the head at most.
        let due = full || input.len() >= 2 * self.parsed || has_blank_line(fresh);
        if !due {
            return Ok(None);
        }
        self.parsed = input.len();
        match Head::parse(&input[self.start..])? {
            Some((head, _)) if !head.is_http_10 && head.header("host").is_none() => {
                Err(Malformed::Host)
            }
            Some((head, len)) => Ok(Some((head, self.start + len))),
            None if full => Err(Malformed::HeadTooLarge),
            None => Ok(None),
        }
    }
}

fn has_blank_line(bytes: &[u8]) -> bool {
    memchr::memchr_iter(b'\n', bytes)
        .any(|at| matches!(bytes[at + 1..], [b'\n', ..] | [b'\r', b'\n', ..]))
}

#[derive(Debug, PartialEq, Eq)]
pub(crate) struct Head {
    bytes: Box<[u8]>,
    /// The bytes up to the target's end, which are asked for often.
    line: Box<str>,
    method: Range<usize>,
    /// The host of an absolute target, which outranks the Host header.
    authority: Option<Range<usize>>,
    path: Range<usize>,
    query: Option<Range<usize>>,
    headers: Box<[(Range<usize>, Range<usize>)]>,
    pub(crate) is_http_10: bool,
    pub(crate) framing: Framing,
    pub(crate) keep_alive: bool,
    pub(crate) expects_continue: bool,
}

impl Head {
    /// An HTTP/2 request's head, held to the rules of an HTTP/1.1 one, but that it may name no
    /// host, as HAProxy's health check does not. No part may have a line break. `has_body` says that
    /// its stream is still open.
    pub(crate) fn from_fields<'f>(
        (method, target): (&str, &str),
        authority: Option<&str>,
        fields: impl Iterator<Item = (&'f str, &'f [u8])>,
        has_body: bool,
    ) -> Result<Self, Malformed> {
        let mut text = Vec::with_capacity(512);
        let mut add = |parts: &[&[u8]]| parts.iter().for_each(|part| text.extend_from_slice(part));
        add(&[method.as_bytes(), b" ", target.as_bytes(), b" HTTP/1.1\r\n"]);
        if let Some(authority) = authority {
            add(&[b"host: ", authority.as_bytes(), b"\r\n"]);
        }
        // HTTP/2 lets a client send each cookie as a field of its own.
        let mut cookies = Vec::new();
        for (name, value) in fields {
            match (name, authority) {
                _ if value.trim_ascii().len() < value.len() => return Err(Malformed::PaddedValue),
                ("cookie", _) => cookies.push(value),
                ("host", Some(authority)) if value.eq_ignore_ascii_case(authority.as_bytes()) => {}
                ("host", Some(_)) => return Err(Malformed::Authority),
                _ => add(&[name.as_bytes(), b": ", value, b"\r\n"]),
            }
        }
        if !cookies.is_empty() {
            add(&[b"cookie: ", &cookies.join(&b"; "[..]), b"\r\n"]);
        }
        add(&[b"\r\n"]);
        if target.is_empty() {
            return Err(Malformed::Target);
        }
        let parsed = Self::parse(&text[..text.len().min(MAX_HEAD)])?;
        let (mut head, _) = parsed.ok_or(Malformed::HeadTooLarge)?;
        if has_body && !head.frames_body() {
            head.framing = Framing::chunked();
        }
        Ok(head)
    }

    fn parse(input: &[u8]) -> Result<Option<(Self, usize)>, Malformed> {
        let mut headers = [const { MaybeUninit::uninit() }; MAX_HEADERS];
        let mut request = httparse::Request::new(&mut []);
        let len = match request.parse_with_uninit_headers(input, &mut headers) {
            Ok(httparse::Status::Complete(len)) => len,
            Ok(httparse::Status::Partial) => return Ok(None),
            Err(httparse::Error::TooManyHeaders) => return Err(Malformed::TooManyHeaders),
            Err(_) if input.first() == Some(&TLS_HANDSHAKE) => {
                return Err(Malformed::UnexpectedTls);
            }
            Err(error) => return Err(Malformed::Syntax(error)),
        };
        let span = |part: &[u8]| match part.len() {
            0 => 0..0,
            len => {
                let start = part.as_ptr().addr() - input.as_ptr().addr();
                start..start + len
            }
        };
        let target = request.path.unwrap_or_default();
        let (authority, rest) = split_authority(target)?;
        let (path, query) = rest
            .split_once('?')
            .map_or((rest, None), |(path, query)| (path, Some(query)));
        // httparse may give a constant for a common method, so that one is found by position.
        let mut head = Self {
            bytes: input[..len].into(),
            line: String::from_utf8_lossy(&input[..span(target.as_bytes()).end]).into(),
            method: 0..request.method.map_or(0, str::len),
            authority: authority.map(|text| span(text.as_bytes())),
            path: span(path.as_bytes()),
            query: query.map(|text| span(text.as_bytes())),
            headers: request
                .headers
                .iter()
                .map(|header| (span(header.name.as_bytes()), span(header.value)))
                .collect(),
            is_http_10: request.version == Some(0),
            framing: Framing::Length(0),
            keep_alive: false,
            expects_continue: false,
        };
        head.framing = head.find_framing()?;
        head.expects_continue = head.find_expectation()?;
        let has = |token: &[u8]| {
            head.list("connection")
                .any(|item| item.eq_ignore_ascii_case(token))
        };
        head.keep_alive = !has(b"close") && (!head.is_http_10 || has(b"keep-alive"));
        if head.values("host").count() > 1 {
            return Err(Malformed::Host);
        }
        if !head.header("host").is_none_or(is_host) {
            return Err(Malformed::BadHost);
        }
        Ok(Some((head, len)))
    }

    fn find_framing(&self) -> Result<Framing, Malformed> {
        let mut length = None;
        for item in self.list("content-length") {
            let digits = std::str::from_utf8(item)
                .ok()
                .filter(|text| text.bytes().all(|byte| byte.is_ascii_digit()));
            let value: u64 = digits
                .and_then(|text| text.parse().ok())
                .ok_or(Malformed::BadLength)?;
            if length
                .replace(value)
                .is_some_and(|earlier| earlier != value)
            {
                return Err(Malformed::DifferingLengths);
            }
        }
        let mut codings = self.list("transfer-encoding");
        match (codings.next(), length) {
            (None, length) => Ok(Framing::Length(length.unwrap_or(0))),
            (Some(_), Some(_)) => Err(Malformed::LengthAndEncoding),
            (Some(first), None)
                if first.eq_ignore_ascii_case(b"chunked")
                    && codings.next().is_none()
                    && !self.is_http_10 =>
            {
                Ok(Framing::chunked())
            }
            (Some(_), None) => Err(Malformed::TransferEncoding),
        }
    }

    fn find_expectation(&self) -> Result<bool, Malformed> {
        let mut expects = false;
        for item in self.list("expect").filter(|item| !item.is_empty()) {
            if !item.eq_ignore_ascii_case(b"100-continue") {
                return Err(Malformed::Expectation);
            }
            expects = true;
        }
        Ok(expects && !self.is_http_10)
    }

    fn text(&self, span: &Range<usize>) -> &str {
        self.line.get(span.clone()).unwrap_or_default()
    }

    pub(crate) fn method(&self) -> &str {
        self.text(&self.method)
    }

    /// The target's path, still percent-encoded.
    pub(crate) fn path(&self) -> &str {
        Some(self.text(&self.path))
            .filter(|path| !path.is_empty())
            .unwrap_or("/")
    }

    pub(crate) fn query(&self) -> Option<&str> {
        self.query.as_ref().map(|span| self.text(span))
    }

    pub(crate) fn host(&self) -> Option<&[u8]> {
        self.authority
            .as_ref()
            .map(|span| &self.bytes[span.clone()])
            .or_else(|| self.header("host"))
    }

    pub(crate) fn headers(&self) -> impl Iterator<Item = (&str, &[u8])> {
        let text =
            |name: &Range<usize>| str::from_utf8(&self.bytes[name.clone()]).unwrap_or_default();
        (self.headers.iter()).map(move |(name, value)| (text(name), &self.bytes[value.clone()]))
    }

    pub(crate) fn values<'h>(&'h self, name: &str) -> impl Iterator<Item = &'h [u8]> {
        let named = move |(own, _): &&(Range<usize>, Range<usize>)| {
            self.bytes[own.clone()].eq_ignore_ascii_case(name.as_bytes())
        };
        self.headers
            .iter()
            .filter(named)
            .map(|(_, value)| &self.bytes[value.clone()])
    }

    pub(crate) fn header(&self, name: &str) -> Option<&[u8]> {
        self.values(name).next()
    }

    /// The comma-separated items of all headers with this name.
    pub(crate) fn list<'h>(&'h self, name: &str) -> impl Iterator<Item = &'h [u8]> {
        self.values(name)
            .flat_map(|value| value.split(|&byte| byte == b','))
            .map(<[u8]>::trim_ascii)
    }

    /// Whether it says where its body ends. Otherwise it has none, whatever the client meant.
    pub(crate) fn frames_body(&self) -> bool {
        self.framing != Framing::Length(0) || self.header("content-length").is_some()
    }

    /// The heap bytes that this head holds.
    pub(crate) fn memory(&self) -> usize {
        self.bytes.len() + self.line.len() + size_of_val(&*self.headers)
    }
}

/// RFC 3986's characters for a host and its port, and names that are sent as UTF-8.
fn is_host(value: &[u8]) -> bool {
    value.iter().all(|byte| {
        byte.is_ascii_alphanumeric() || !byte.is_ascii() || b"-._~%!$&'()*+,;=:[]".contains(byte)
    })
}

/// Splits a request target into its host, if it is an absolute URL, and its path and query.
fn split_authority(target: &str) -> Result<(Option<&str>, &str), Malformed> {
    if target.starts_with('/') || target == "*" {
        return Ok((None, target));
    }
    let (scheme, rest) = target.split_once("://").ok_or(Malformed::Target)?;
    if !scheme.eq_ignore_ascii_case("http") && !scheme.eq_ignore_ascii_case("https") {
        return Err(Malformed::Target);
    }
    let (authority, rest) = rest.split_at(rest.find(['/', '?']).unwrap_or(rest.len()));
    Ok((Some(authority), rest))
}

#[cfg(test)]
mod tests {
    use super::*;

    /// Reads `text` whole and byte by byte, and checks that both agree.
    fn read(text: &str) -> Result<Head, Malformed> {
        let whole = HeadReader::default().read(text.as_bytes());
        let mut reader = HeadReader::default();
        let trickled = (0..=text.len())
            .map(|len| reader.read(&text.as_bytes()[..len]))
            .find(|result| result != &Ok(None));
        assert_eq!(trickled.as_ref(), Some(&whole));
        whole.map(|found| found.unwrap().0)
    }

    fn with(headers: &str) -> Result<Head, Malformed> {
        read(&format!("POST / HTTP/1.1\r\nHost: a\r\n{headers}\r\n\r\n"))
    }

    #[test]
    fn an_absolute_target_gives_host_path_and_query() {
        let head = read("\r\nGET http://b:1/x%20y?q=1 HTTP/1.1\nHost: a\nEmpty:\n\nrest").unwrap();
        assert_eq!(
            (head.method(), head.path(), head.query()),
            ("GET", "/x%20y", Some("q=1"))
        );
        assert_eq!(
            (head.host(), head.header("EMPTY")),
            (Some(&b"b:1"[..]), Some(&b""[..]))
        );
        assert_eq!(read("GET http://b HTTP/1.0\r\n\r\n").unwrap().path(), "/");
    }

    #[test]
    fn a_length_that_could_be_read_two_ways_is_refused() {
        let repeated = with("Content-Length: 5\r\nContent-Length: 5, 5");
        assert_eq!(repeated.unwrap().framing, Framing::Length(5));
        let refused = |name: &str, value: &str, why: Malformed| {
            assert_eq!(with(&format!("{name}: {value}")), Err(why), "{value}");
        };
        let after_length = |header| with(&format!("Content-Length: 5\r\n{header}")).unwrap_err();
        assert_eq!(
            after_length("Content-Length: 6"),
            Malformed::DifferingLengths
        );
        assert_eq!(
            after_length("Transfer-Encoding: chunked"),
            Malformed::LengthAndEncoding
        );
        for length in ["+5", "-1", "0x5", "", "5 5", "18446744073709551616"] {
            refused("Content-Length", length, Malformed::BadLength);
        }
        for coding in ["gzip, chunked", "chunked, chunked", "identity", ""] {
            refused("Transfer-Encoding", coding, Malformed::TransferEncoding);
        }
    }

    #[test]
    fn keep_alive_follows_the_version_and_the_connection_header() {
        for (rest, keeps_alive) in [
            (
                "1.1\r\nHost: a\r\nConnection: Upgrade, HTTP2-Settings",
                true,
            ),
            ("1.1\r\nHost: a\r\nConnection: TE, Close", false),
            ("1.0", false),
            ("1.0\r\nConnection: Keep-Alive", true),
        ] {
            let head = read(&format!("GET / HTTP/{rest}\r\n\r\n")).unwrap();
            assert_eq!(head.keep_alive, keeps_alive, "{rest}");
        }
    }

    #[test]
    fn a_head_is_bounded() {
        assert_eq!(
            with(&format!("X: {}", "a".repeat(MAX_HEAD))),
            Err(Malformed::HeadTooLarge)
        );
        assert_eq!(read(&"\r\n".repeat(MAX_HEAD)), Err(Malformed::HeadTooLarge));
        assert_eq!(
            with(&format!("{}X: y", "X: y\r\n".repeat(MAX_HEADERS))),
            Err(Malformed::TooManyHeaders)
        );
    }
}
