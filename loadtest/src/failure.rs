//! Why an upload or a check failed.

use std::io::{self, ErrorKind};

/// How much of a server's words is kept as an example.
pub(crate) const EXAMPLE_CHARS: usize = 300;

/// The stages of a request, as causes name them in either version of HTTP.
pub(crate) const SENDING: &str = "sending";
pub(crate) const WAITING: &str = "waiting for the reply";

/// Failures are counted by `cause`, so it has few values; `example` is free text.
#[derive(Debug, Clone)]
pub(crate) struct Failure {
    pub(crate) cause: String,
    pub(crate) example: String,
}

impl Failure {
    /// The example may come from the server, so it is cut short and kept from steering a terminal.
    pub(crate) fn new(cause: impl Into<String>, example: &str) -> Self {
        Self {
            cause: cause.into(),
            example: on_one_line(example).chars().take(EXAMPLE_CHARS).collect(),
        }
    }

    pub(crate) fn malformed(what: impl ToString) -> Self {
        Self::new("malformed reply", &what.to_string())
    }

    /// The server reported success, though `fault` kept the body from its end.
    pub(crate) fn early_success(fault: &Self) -> Self {
        Self::new("2xx without taking the whole body", &fault.cause)
    }

    pub(crate) fn of_io(error: &io::Error, stage: &str) -> Self {
        let what = match error.kind() {
            ErrorKind::ConnectionRefused => return Self::new("connection refused", ""),
            ErrorKind::ConnectionReset | ErrorKind::BrokenPipe => "connection reset",
            ErrorKind::UnexpectedEof => "connection closed",
            ErrorKind::TimedOut => "timed out",
            _ => return Self::new(format!("error while {stage}"), &error.to_string()),
        };
        Self::new(format!("{what} while {stage}"), "")
    }
}

/// The words of `text`, with one space for each run of white space and control characters.
pub(crate) fn on_one_line(text: &str) -> String {
    let words = text.split(|c: char| c.is_whitespace() || c.is_control());
    words
        .filter(|word| !word.is_empty())
        .collect::<Vec<_>>()
        .join(" ")
}
