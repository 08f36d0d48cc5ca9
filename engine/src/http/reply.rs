//! The head of a reply, as bytes.

use ::http::StatusCode;

use crate::multipart::is_token;

/// Whether this header can be sent without ending early or starting another.
pub(crate) fn is_header(name: &str, value: &str) -> bool {
    !name.is_empty()
        && name.bytes().all(is_token)
        // Without an early end, many bytes are looked at in one step.
        && (value.bytes()).fold(true, |all, byte| all & (byte == b'\t' || !byte.is_ascii_control()))
}

pub(crate) struct ReplyHead(Vec<u8>);

impl ReplyHead {
    pub(crate) fn new(status: u16) -> Self {
        let code = StatusCode::from_u16(status).unwrap_or(StatusCode::INTERNAL_SERVER_ERROR);
        let mut head = Self(Vec::with_capacity(512));
        head.add(["HTTP/1.1 ", code.as_str(), " ", reason(status), "\r\n"]);
        head
    }

    /// The header must have passed `is_header`.
    pub(crate) fn header(&mut self, name: &str, value: &str) {
        self.add([name, ": ", value, "\r\n"]);
    }

    fn add<const N: usize>(&mut self, parts: [&str; N]) {
        for part in parts {
            self.0.extend_from_slice(part.as_bytes());
        }
    }

    pub(crate) fn finish(mut self) -> Vec<u8> {
        self.0.extend_from_slice(b"\r\n");
        self.0
    }
}

fn reason(status: u16) -> &'static str {
    match status {
        104 => "Upload Resumption Supported",
        // The crate has the names from before RFC 9110 for these two.
        413 => "Content Too Large",
        422 => "Unprocessable Content",
        460 => "Checksum Mismatch",
        _ => StatusCode::from_u16(status)
            .ok()
            .and_then(|code| code.canonical_reason())
            .unwrap_or_default(),
    }
}
