//! The framing of a `multipart/form-data`, `mixed` or `related` body: everything but the parts' contents.
//!
//! Contents never pass through here, so the caller can send them any way it likes. No name, type
//! or header that a caller supplies can end a line or a quoted string early.

use std::hash::{BuildHasher, RandomState};

use bytes::Bytes;

use super::content_type::OCTET_STREAM;
use super::headers::is_token;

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
    /// The type of a `multipart/related` body's root is not `type/subtype`.
    #[error("{0:?} is not a media type such as text/html")]
    RootType(String),
}

/// What a part about to be written is called, and its headers.
///
/// In a form, names are written as browsers write them: in UTF-8, with `"`, CR and LF as `%22`,
/// `%0D` and `%0A`. In other bodies, one that is not plain ASCII is written as RFC 2231 says.
#[derive(Debug, Clone)]
pub struct PartLabel {
    name: Option<String>,
    filename: Option<String>,
    content_type: Option<String>,
    /// Whole lines, each with its CRLF.
    extra_headers: String,
}

impl PartLabel {
    /// A text field.
    pub fn field(name: &str) -> Self {
        Self {
            name: Some(name.into()),
            ..Self::unnamed()
        }
    }

    /// A file, of type `application/octet-stream` until [`content_type`](Self::content_type) says
    /// otherwise.
    pub fn file(name: &str, filename: &str) -> Self {
        Self {
            name: Some(name.into()),
            ..Self::attachment(filename)
        }
    }

    /// A part of a mixed or related body, with no headers so far. In a form its name is empty.
    pub fn unnamed() -> Self {
        Self {
            name: None,
            filename: None,
            content_type: None,
            extra_headers: String::new(),
        }
    }

    /// As [`file`](Self::file), for a mixed or related body, where it needs no field.
    pub fn attachment(filename: &str) -> Self {
        Self {
            filename: Some(filename.into()),
            content_type: Some(OCTET_STREAM.into()),
            ..Self::unnamed()
        }
    }

    /// Adds the `Content-ID` by which a related body's other parts refer to it, as `cid:ID`. It gets
    /// its angle brackets if it lacks them. Fails if it has a control character.
    pub fn content_id(self, id: &str) -> Result<Self, EncodeError> {
        self.header("Content-ID", &format!("<{}>", id.trim_matches(['<', '>'])))
    }

    /// Sets the part's `Content-Type`. Fails if it has a control character.
    pub fn content_type(mut self, content_type: &str) -> Result<Self, EncodeError> {
        self.content_type = Some(checked_value(content_type)?.into());
        Ok(self)
    }

    /// Adds a header other than `Content-Disposition` and `Content-Type`. Fails on those two, on a
    /// name that is not a token and on a value with a control character.
    pub fn header(mut self, name: &str, value: &str) -> Result<Self, EncodeError> {
        let is_taken = ["content-disposition", "content-type"]
            .iter()
            .any(|taken| name.eq_ignore_ascii_case(taken));
        if name.is_empty() || !name.bytes().all(is_token) || is_taken {
            return Err(EncodeError::HeaderName(name.into()));
        }
        self.extra_headers
            .extend([name, ": ", checked_value(value)?, "\r\n"]);
        Ok(self)
    }

    fn push_disposition(&self, head: &mut String, is_form: bool) {
        let name = self.name.as_deref().or(is_form.then_some(""));
        let kind = match (name, &self.filename) {
            _ if is_form => "form-data",
            (_, Some(_)) => "attachment",
            (Some(_), None) => "inline",
            (None, None) => return,
        };
        head.extend(["Content-Disposition: ", kind]);
        for (key, value) in [("name", name), ("filename", self.filename.as_deref())] {
            match value {
                Some(value) if is_form || is_plain(value) => push_parameter(head, key, value),
                Some(value) => push_extended_parameter(head, key, value),
                None => {}
            }
        }
        head.push_str("\r\n");
    }
}

/// Whether every reader takes `value` between quotes as it is.
fn is_plain(value: &str) -> bool {
    let is_plain = |byte| matches!(byte, b' '..=b'~') && !b"\"\\%=".contains(&byte);
    value.bytes().all(is_plain)
}

fn push_extended_parameter(header: &mut String, key: &str, value: &str) {
    header.extend(["; ", key, "*=UTF-8''"]);
    for byte in value.bytes() {
        match byte.is_ascii_alphanumeric() || b"-._".contains(&byte) {
            true => header.push(byte.into()),
            false => header.push_str(&format!("%{byte:02X}")),
        }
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
    let value = value
        .replace('"', "%22")
        .replace('\r', "%0D")
        .replace('\n', "%0A");
    header.extend(["; ", key, "=\"", &value, "\""]);
}

/// Writes the framing of one body: `multipart/form-data`, unless it is made [`mixed`](Self::mixed)
/// or [`related`](Self::related).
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
    subtype: Subtype,
    has_parts: bool,
}

#[derive(Debug, Clone, PartialEq, Eq)]
enum Subtype {
    FormData,
    Mixed,
    Related { root_type: String },
}

impl Encoder {
    /// An encoder with a random boundary, which no content can be expected to hold.
    pub fn new() -> Self {
        // The standard library keys this hash from the system's random source.
        let keys = RandomState::new();
        let (high, low) = (keys.hash_one(0), keys.hash_one(1));
        Self {
            boundary: format!("----forebay{high:016x}{low:016x}"),
            subtype: Subtype::FormData,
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
            ..Self::new()
        })
    }

    /// Makes it `multipart/mixed`.
    #[must_use]
    pub fn mixed(self) -> Self {
        Self {
            subtype: Subtype::Mixed,
            ..self
        }
    }

    /// Makes it `multipart/related`. The first part is the root, and should have the type
    /// `root_type`. Fails unless that is a bare `type/subtype`.
    pub fn related(self, root_type: &str) -> Result<Self, EncodeError> {
        let is_word = |word| is_made_of(word, b"!#$&-^_.+");
        if !root_type
            .split_once('/')
            .is_some_and(|(top, sub)| is_word(top) && is_word(sub))
        {
            return Err(EncodeError::RootType(root_type.into()));
        }
        let subtype = Subtype::Related {
            root_type: root_type.into(),
        };
        Ok(Self { subtype, ..self })
    }

    /// The value for the message's `Content-Type` header.
    pub fn content_type(&self) -> String {
        let boundary = &self.boundary;
        match &self.subtype {
            Subtype::FormData => format!("multipart/form-data; boundary={boundary}"),
            Subtype::Mixed => format!("multipart/mixed; boundary={boundary}"),
            Subtype::Related { root_type } => {
                format!("multipart/related; boundary={boundary}; type=\"{root_type}\"")
            }
        }
    }

    /// The bytes that end the previous part, if any, and come before this one's content.
    pub fn begin_part(&mut self, label: &PartLabel) -> Bytes {
        let mut head = self.delimiter() + "\r\n";
        label.push_disposition(&mut head, self.subtype == Subtype::FormData);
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

    /// Outside a form, text that names no charset is ASCII.
    pub(crate) fn text_label(&self, name: &str) -> PartLabel {
        let is_form = self.subtype == Subtype::FormData;
        PartLabel {
            content_type: (!is_form).then(|| "text/plain; charset=utf-8".into()),
            ..PartLabel::field(name)
        }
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
