//! The log's lines, as text or JSON. Whatever a client has sent, a line is one line of text.

use std::fmt::{self, Write};
use std::net::SocketAddr;
use std::time::SystemTime;

use clap::ValueEnum;
use forebay_engine::{ReplyRecord, Request};
use serde::Serialize;
use serde_json::json;
use tracing::Level;

/// Bounds the memory of the lines that wait, since a client chooses a path's length.
const MAX_TEXT: usize = 1024;

#[derive(Clone, Copy, PartialEq, Eq, ValueEnum)]
pub(crate) enum Format {
    Text,
    Json,
    Off,
}

#[derive(Serialize)]
struct RequestLine<'a> {
    time: fmt::Arguments<'a>,
    id: Option<&'a str>,
    peer: SocketAddr,
    method: Option<&'a str>,
    path: Option<&'a str>,
    status: u16,
    received: u64,
    sent: u64,
    duration_ms: f64,
    #[serde(flatten)]
    problem: Option<ProblemFields<'a>>,
}

#[derive(Serialize)]
struct ProblemFields<'a> {
    code: &'a str,
    detail: &'a str,
    #[serde(skip_serializing_if = "Option::is_none")]
    cause: Option<String>,
}

pub(super) fn request(
    format: Format,
    record: &ReplyRecord<'_>,
    redact: fn(&str) -> &str,
) -> String {
    let time = humantime::format_rfc3339_millis(SystemTime::now());
    let (request, micros) = (record.request, record.duration.as_micros() as u64);
    let line = RequestLine {
        time: format_args!("{time}"),
        id: request.map(Request::id),
        peer: client_of(record),
        method: request.map(|request| clipped(request.method())),
        path: request.map(|request| clipped(redact(request.path()))),
        status: record.status,
        received: record.received,
        sent: record.sent,
        duration_ms: micros as f64 / 1000.0,
        problem: record.problem.map(|problem| ProblemFields {
            code: problem.code(),
            detail: clipped(problem.detail()),
            cause: problem.cause().map(ToString::to_string),
        }),
    };
    if format == Format::Json {
        return serde_json::to_string(&line).unwrap_or_default() + "\n";
    }
    let [id, method, path] = [line.id, line.method, line.path].map(|word| word.unwrap_or("-"));
    let (path, millis, rest) = (Printable(path), micros / 1000, micros % 1000);
    let (peer, status, received, sent) = (line.peer, line.status, line.received, line.sent);
    let mut text = String::with_capacity(256);
    let _ = write!(
        text,
        "{time} {peer} {method} {path} {status} in={received} out={sent} ms={millis}.{rest:03} id={id}"
    );
    if let Some(problem) = line.problem {
        let _ = write!(text, " code={} detail={:?}", problem.code, problem.detail);
        text.extend(problem.cause.map(|cause| format!(" cause={cause:?}")));
    }
    text + "\n"
}

pub(super) fn message(format: Format, level: Level, text: &str) -> String {
    let time = humantime::format_rfc3339_millis(SystemTime::now()).to_string();
    let level = level.as_str().to_ascii_lowercase();
    match format {
        Format::Json => json!({"time": time, "level": level, "message": text}).to_string() + "\n",
        _ => format!("{time} {level}: {}\n", Printable(text)),
    }
}

/// A proxy does not tell its client's port.
fn client_of(record: &ReplyRecord<'_>) -> SocketAddr {
    match record.request.map(Request::client) {
        Some(client) if client != record.peer.ip().to_canonical() => (client, 0).into(),
        _ => record.peer,
    }
}

fn clipped(text: &str) -> &str {
    &text[..text.floor_char_boundary(MAX_TEXT)]
}

/// Someone else's text, with its control characters escaped.
pub(crate) struct Printable<'a>(pub(crate) &'a str);

impl fmt::Display for Printable<'_> {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let mut rest = self.0;
        while let Some((at, control)) = rest.match_indices(char::is_control).next() {
            write!(f, "{}{}", &rest[..at], control.escape_default())?;
            rest = &rest[at + control.len()..];
        }
        f.write_str(rest)
    }
}
