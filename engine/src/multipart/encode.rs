//! The framing of a `multipart/form-data` body: everything but the parts' contents.
//!
//! Contents never pass through here, so the caller can send them any way it likes. No name, type
//! or header that a caller supplies can end a line or a quoted string early.

use std::hash::{BuildHasher, RandomState};

use bytes::Bytes;

/// The longest boundary that RFC 2046 lets a sender use.
const MAX_BOUNDARY_BYTES: usize = 70;

/// Why a boundary or a header can't be written.
#[derive(Debug, Clone, PartialEq, Eq, thiserror::Error)]
#[non_exhaustive]
pub enum EncodeError {
    /// The boundary is empty, too long, or has a character that would need quoting.
    #[error("boundary {0:?} must be 1 to 70 letters, digits or any of ' + _ - .")]
    Boundary(String),
    /// The header's name is not an HTTP token, or is one that has a method of its own.
    #[error("{0:?} can't be the name of an extra part header")]
    HeaderName(String),
    /// The header's value has a line break or another control character.
    #[error("part header value {0:?} has a control character")]
    HeaderValue(String),
}

/// What a part about to be written is called, and its headers.
///
/// Names are written as browsers write them: in UTF-8, with `"`, CR and LF as `%22`, `%0D` and
/// `%0A`.
#[derive(Debug, Clone)]
pub struct PartLabel {
    disposition: String,
    content_type: Option<String>,
    /// Whole lines, each with its CRLF.
    extra_headers: String,
}

impl PartLabel {
    /// A text field.
    pub fn field(name: &str) -> Self {
        let mut disposition = String::from("form-data");
        push_parameter(&mut disposition, "name", name);
        Self {
            disposition,
            content_type: None,
            extra_headers: String::new(),
        }
    }

    /// A file, of type `application/octet-stream` until [`content_type`](Self::content_type) says
    /// otherwise.
    pub fn file(name: &str, filename: &str) -> Self {
        let mut label = Self::field(name);
        push_parameter(&mut label.disposition, "filename", filename);
        label.content_type = Some("application/octet-stream".into());
        label
    }

    /// Sets the part's `Content-Type`. Fails if it has a control character.
    pub fn content_type(mut self, content_type: &str) -> Result<Self, EncodeError> {
        self.content_type = Some(checked_value(content_type)?.into());
        Ok(self)
    }

    /// Adds a header other than `Content-Disposition` and `Content-Type`. Fails on those two, on a
    /// name that is not a token and on a value with a control character.
    pub fn header(mut self, name: &str, value: &str) -> Result<Self, EncodeError> {
        let is_token = is_made_of(name, b"!#$%&'*+-.^_`|~");
        let is_taken = ["content-disposition", "content-type"]
            .iter()
            .any(|taken| name.eq_ignore_ascii_case(taken));
        if !is_token || is_taken {
            return Err(EncodeError::HeaderName(name.into()));
        }
        self.extra_headers
            .extend([name, ": ", checked_value(value)?, "\r\n"]);
        Ok(self)
    }
}

/// Whether `text` is one or more ASCII letters, digits or `marks`.
fn is_made_of(text: &str, marks: &[u8]) -> bool {
    let allowed = |byte: u8| byte.is_ascii_alphanumeric() || marks.contains(&byte);
    !text.is_empty() && text.bytes().all(allowed)
}

fn checked_value(value: &str) -> Result<&str, EncodeError> {
    if value.chars().any(|c| c.is_ascii_control() && c != '\t') {
        return Err(EncodeError::HeaderValue(value.into()));
    }
    Ok(value)
}

fn push_parameter(header: &mut String, key: &str, value: &str) {
    header.extend(["; ", key, "=\""]);
    for c in value.chars() {
        match c {
            '"' => header.push_str("%22"),
            '\r' => header.push_str("%0D"),
            '\n' => header.push_str("%0A"),
            c => header.push(c),
        }
    }
    header.push('"');
}

/// Writes the framing of one `multipart/form-data` body.
///
/// Send what [`begin_part`](Self::begin_part) returns and then the part's content, for each part,
/// and last what [`finish`](Self::finish) returns. The content can go by any means, such as
/// `sendfile`. For a body that is put together for you and knows its length, see
/// [`ReadBody`](crate::form::ReadBody) and [`StreamBody`](crate::form::StreamBody).
///
/// ```
/// use forebay_engine::multipart::{Encoder, PartLabel};
///
/// let mut encoder = Encoder::with_boundary("B")?;
/// assert_eq!(encoder.content_type(), "multipart/form-data; boundary=B");
///
/// let mut body = Vec::new();
/// body.extend(encoder.begin_part(&PartLabel::field("title")));
/// body.extend(b"Harbour");
/// body.extend(encoder.finish());
/// assert_eq!(
///     body,
///     b"--B\r\nContent-Disposition: form-data; name=\"title\"\r\n\r\nHarbour\r\n--B--\r\n"
/// );
/// # Ok::<(), forebay_engine::multipart::EncodeError>(())
/// ```
#[derive(Debug, Clone)]
pub struct Encoder {
    boundary: String,
    has_parts: bool,
}

impl Encoder {
    /// An encoder with a random boundary, which no content can be expected to hold.
    pub fn new() -> Self {
        // The standard library keys this hash from the system's random source.
        let keys = RandomState::new();
        let (high, low) = (keys.hash_one(0), keys.hash_one(1));
        Self {
            boundary: format!("----forebay{high:016x}{low:016x}"),
            has_parts: false,
        }
    }

    /// An encoder with a chosen boundary. It is up to the caller that no content holds it.
    ///
    /// Fails unless the boundary is 1 to 70 ASCII letters, digits or any of `'+_-.`.
    pub fn with_boundary(boundary: &str) -> Result<Self, EncodeError> {
        if boundary.len() > MAX_BOUNDARY_BYTES || !is_made_of(boundary, b"'+_-.") {
            return Err(EncodeError::Boundary(boundary.into()));
        }
        Ok(Self {
            boundary: boundary.into(),
            has_parts: false,
        })
    }

    /// The value for the message's `Content-Type` header.
    pub fn content_type(&self) -> String {
        format!("multipart/form-data; boundary={}", self.boundary)
    }

    /// The bytes that end the previous part, if any, and come before this one's content.
    pub fn begin_part(&mut self, label: &PartLabel) -> Bytes {
        let mut head = self.delimiter();
        head.extend(["\r\nContent-Disposition: ", &label.disposition, "\r\n"]);
        if let Some(content_type) = &label.content_type {
            head.extend(["Content-Type: ", content_type, "\r\n"]);
        }
        head.extend([&label.extra_headers, "\r\n"]);
        self.has_parts = true;
        head.into()
    }

    /// The bytes that end the body.
    pub fn finish(self) -> Bytes {
        (self.delimiter() + "--\r\n").into()
    }

    fn delimiter(&self) -> String {
        let line_break = if self.has_parts { "\r\n" } else { "" };
        [line_break, "--", &self.boundary].concat()
    }
}

impl Default for Encoder {
    fn default() -> Self {
        Self::new()
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn names_are_escaped_as_browsers_do() {
        let label = PartLabel::file("a\"b", "é\r\n%\\.txt");
        assert_eq!(
            Encoder::with_boundary("B").unwrap().begin_part(&label),
            "--B\r\nContent-Disposition: form-data; name=\"a%22b\"; filename=\"é%0D%0A%\\.txt\"\r\n\
             Content-Type: application/octet-stream\r\n\r\n"
        );
    }

    #[test]
    fn a_form_without_parts_is_the_closing_delimiter() {
        assert_eq!(Encoder::with_boundary("B").unwrap().finish(), "--B--\r\n");
    }

    #[test]
    fn headers_cannot_smuggle_lines() {
        let label = || PartLabel::field("a");
        assert!(label().content_type("text/plain\r\nX: y").is_err());
        assert!(label().header("X", "y\n").is_err());
        assert!(label().header("X: y\r\nZ", "y").is_err());
        assert!(label().header("content-DISPOSITION", "y").is_err());
        assert!(label().header("Content-ID", "<a@b>").is_ok());
    }

    #[test]
    fn boundaries_that_need_quoting_are_refused() {
        for boundary in ["", "a b", "a;b", "a\r\n", &"a".repeat(71)] {
            assert!(Encoder::with_boundary(boundary).is_err(), "{boundary:?}");
        }
    }

    #[test]
    fn each_encoder_has_its_own_boundary() {
        assert_ne!(Encoder::new().content_type(), Encoder::new().content_type());
    }
}
