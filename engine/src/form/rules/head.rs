//! A part's head as text, and the rules that make it a field, a file or a nested body.

use std::fmt;

use memchr::memchr;

use super::{
    charset::{self, Charsets},
    disposition::Disposition,
    transfer::{Transfer, unescape_hex},
};
use crate::multipart::{ContentType, Error, ErrorKind, Headers, quoted};

/// What a part says about itself, decoded. All of it is the client's word.
#[derive(Clone)]
pub struct PartHead {
    name: String,
    /// The file's name with its folders; `None` for a field.
    client_name: Option<String>,
    /// One line for each header, with no folds.
    lines: String,
    pub(crate) charsets: Charsets,
}

/// What the body around a part makes of it.
#[derive(Clone, Copy, Debug)]
pub(super) enum BodyKind<'a> {
    /// `multipart/form-data`: every part needs a name.
    Form,
    /// Any other multipart body: every part is a file, of the outer field if there is one.
    Files { outer: Option<&'a str> },
    /// No `Content-Type` is known: a part with a name is read as in a form.
    Unknown,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(super) enum PartKind {
    Field,
    File,
    /// `filename=""`, which without data is a browser's way to say that nothing was chosen.
    FileIfNotEmpty,
    /// Has no file name, and a label that says nothing: `multipart/*` with no boundary.
    FieldIfText,
    Nested,
}

/// What the request's own head says of the names of a form's files.
#[derive(Debug)]
#[cfg_attr(not(feature = "server"), allow(dead_code))]
pub(crate) enum FileNames {
    AsSent,
    /// The client percent-encodes them, and does not say so.
    PercentEncoded,
    /// The URL has named the file.
    Fixed(String),
}

impl PartHead {
    /// Gives a file the name that it is meant to have, before any filter judges it.
    pub(super) fn rename(&mut self, names: &FileNames) {
        let Some(name) = &mut self.client_name else {
            return;
        };
        match names {
            FileNames::AsSent => {}
            FileNames::PercentEncoded => {
                // Any other character shows that the encoding has been turned off. The last three are
                // decoded for every client.
                let is_encoded =
                    |byte: u8| byte.is_ascii_alphanumeric() || b"%-._~\"\r\n".contains(&byte);
                if name.bytes().all(is_encoded)
                    && let Ok(decoded) =
                        String::from_utf8(unescape_hex(name.as_bytes(), b'%', b' '))
                {
                    *name = decoded;
                }
            }
            FileNames::Fixed(fixed) => name.clone_from(fixed),
        }
    }

    /// The name of the form's field, or `""` if the part has none.
    pub fn name(&self) -> &str {
        &self.name
    }

    /// Whether the part is a file rather than a text field.
    pub fn is_file(&self) -> bool {
        self.client_name.is_some()
    }

    /// The file's name without its folders: `None` for a field, empty for a file that has no name.
    ///
    /// It is not safe as a path: it may be `..`, very long or full of control characters.
    pub fn filename(&self) -> Option<&str> {
        self.client_name.as_deref().map(last_component)
    }

    /// The file's name as sent, if it had folders, such as `album/a.jpg` or `C:\dir\a.txt`.
    pub fn client_path(&self) -> Option<&str> {
        self.client_name
            .as_deref()
            .filter(|name| last_component(name) != *name)
    }

    /// The `Content-Type` as sent, with its parameters.
    pub fn content_type(&self) -> Option<&str> {
        self.header("content-type")
            .filter(|value| !value.is_empty())
    }

    /// The `Content-ID` as sent, with its angle brackets.
    pub fn content_id(&self) -> Option<&str> {
        self.header("content-id")
    }

    /// The value of the first header called `name`, in any letter case.
    pub fn header(&self, name: &str) -> Option<&str> {
        find_header(&self.lines, name)
    }

    /// The names and values of all headers, in the order sent.
    pub fn headers(&self) -> impl Iterator<Item = (&str, &str)> {
        split_lines(&self.lines)
    }

    /// A raw request body seen as a file.
    pub(crate) fn for_body(client_name: Option<&str>, content_type: Option<&str>) -> Self {
        let line = |value: &str| format!("Content-Type:{}\n", value.trim().replace('\n', " "));
        Self {
            name: String::new(),
            client_name: Some(client_name.unwrap_or_default().to_owned()),
            lines: content_type.map(line).unwrap_or_default(),
            charsets: Charsets::new(encoding_rs::WINDOWS_1252),
        }
    }

    pub(super) fn for_field(name: String, charsets: Charsets) -> Self {
        Self {
            name,
            client_name: None,
            lines: String::new(),
            charsets,
        }
    }

    /// Becomes the head that browsers send for every field, if `headers` is that, in its own memory.
    /// It is a short cut to what [`parse`](Self::parse) gives, for forms with thousands of fields.
    pub(super) fn reuse_for_plain_field(
        &mut self,
        headers: &Headers<'_>,
        charsets: Charsets,
    ) -> bool {
        const START: &str = "Content-Disposition: form-data; name=\"";
        const END: &str = "\"\r\n\r\n";
        let lines = headers.as_bytes();
        let name = lines
            .strip_prefix(START.as_bytes())
            .and_then(|rest| rest.strip_suffix(END.as_bytes()));
        let plain = |byte: &u8| !matches!(byte, b'"' | b'\\' | b'%' | b'=' | b'\n');
        let Some(name) = name.filter(|name| name.iter().all(plain)) else {
            return false;
        };
        let Ok(name) = str::from_utf8(name) else {
            return false;
        };
        name.clone_into(&mut self.name);
        START.clone_into(&mut self.lines);
        self.lines.push_str(name);
        self.lines.push_str(END);
        (self.client_name, self.charsets) = (None, charsets);
        true
    }

    pub(super) fn parse(
        headers: Headers<'_>,
        body_kind: BodyKind<'_>,
        mut charsets: Charsets,
    ) -> Result<(Self, PartKind, Option<Transfer>), Error> {
        let lines = match headers.as_plain_text() {
            Some(text) => text.to_owned(),
            None => decode_lines(headers, charsets),
        };
        let (mut content_type, mut encoding) = (None, None);
        let mut disposition = Disposition::default();
        for (name, value) in split_lines(&lines) {
            if name.eq_ignore_ascii_case("content-disposition") {
                disposition.add(value)?;
            } else if name.eq_ignore_ascii_case("content-type") {
                content_type.get_or_insert(value);
            } else if name.eq_ignore_ascii_case("content-transfer-encoding") {
                encoding.get_or_insert(value);
            }
        }
        let content_type = ContentType::new(content_type.unwrap_or_default().as_bytes());
        charsets.part = charset::of_content_type(content_type);
        let (name, filename) = (disposition.name(&charsets), disposition.filename(&charsets));
        let transfer = encoding.map_or(Ok(None), Transfer::named)?;

        let in_form = match body_kind {
            BodyKind::Form if name.is_none() => return Err(nameless(&lines)),
            BodyKind::Form | BodyKind::Unknown => name.is_some(),
            BodyKind::Files { .. } => false,
        };
        let kind = match filename.as_deref() {
            Some("") if in_form => PartKind::FileIfNotEmpty,
            Some(_) => PartKind::File,
            None if content_type.is_multipart() => match content_type.has_parameter("boundary") {
                true => PartKind::Nested,
                false if !in_form => PartKind::File,
                false if content_type.has_parameter("charset") => PartKind::Field,
                false => PartKind::FieldIfText,
            },
            None if in_form && is_text(content_type) => PartKind::Field,
            None => PartKind::File,
        };
        let name = match body_kind {
            BodyKind::Files { outer: Some(outer) } if !outer.is_empty() => outer.to_owned(),
            _ => name.unwrap_or_default(),
        };
        let client_name = (kind != PartKind::Field).then(|| filename.unwrap_or_default());
        drop(disposition);
        Ok((
            Self {
                name,
                client_name,
                lines,
                charsets,
            },
            kind,
            transfer,
        ))
    }

    pub(super) fn become_field(&mut self) {
        self.client_name = None;
    }

    /// The part as a message calls it.
    pub(super) fn described(&self) -> String {
        match self.filename() {
            None => format!("the field {}", quoted(&self.name)),
            Some("") if self.name.is_empty() => "the file".to_owned(),
            Some("") => format!("the file in the field {}", quoted(&self.name)),
            Some(filename) => format!("the file {}", quoted(filename)),
        }
    }

    pub(crate) fn memory(&self) -> usize {
        let client_name = self.client_name.as_ref().map_or(0, String::capacity);
        self.name.capacity() + client_name + self.lines.capacity()
    }
}

impl fmt::Debug for PartHead {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("PartHead")
            .field("name", &self.name)
            .field("filename", &self.filename())
            .field("headers", &self.headers().collect::<Vec<_>>())
            .finish()
    }
}

/// A head's text where a line is folded or is not UTF-8.
fn decode_lines(headers: Headers<'_>, mut charsets: Charsets) -> String {
    let label = headers.get("content-type").unwrap_or_default();
    charsets.part = charset::of_content_type(ContentType::new(&label));
    let mut lines = String::new();
    for (name, value) in headers {
        lines.extend([name, ":", &charsets.header(&value), "\n"]);
    }
    lines
}

fn split_lines(mut lines: &str) -> impl Iterator<Item = (&str, &str)> {
    std::iter::from_fn(move || {
        let colon = memchr(b':', lines.as_bytes())?;
        let end = memchr(b'\n', lines.as_bytes())?;
        let header = (&lines[..colon], lines.get(colon + 1..end)?.trim_ascii());
        lines = &lines[end + 1..];
        Some(header)
    })
}

fn find_header<'a>(lines: &'a str, name: &str) -> Option<&'a str> {
    split_lines(lines).find_map(|(sent, value)| sent.eq_ignore_ascii_case(name).then_some(value))
}

fn nameless(lines: &str) -> Error {
    ErrorKind::MalformedPartHead.error(match find_header(lines, "content-disposition") {
        Some(header) => format!(
            "a part's Content-Disposition has no name: {}",
            quoted(header)
        ),
        None => "a part of the form has no Content-Disposition header".to_owned(),
    })
}

/// A backslash at the very end separates nothing, so it belongs to the name.
fn last_component(name: &str) -> &str {
    let name = name.trim_end_matches('/');
    let separator = name.trim_end_matches('\\').rfind(['/', '\\']);
    separator.map_or(name, |at| &name[at + 1..])
}

/// Whether a part of this type with no file name is a field.
fn is_text(content_type: ContentType<'_>) -> bool {
    const MEDIA: [&str; 4] = ["application/octet-stream", "image/", "audio/", "video/"];
    const TEXT: [&str; 6] = [
        "json",
        "/xml",
        "+xml",
        "yaml",
        "/graphql",
        "/x-www-form-urlencoded",
    ];
    content_type.essence().is_empty()
        || content_type.starts_with("text/")
        || (!MEDIA.iter().any(|prefix| content_type.starts_with(prefix))
            && TEXT.iter().any(|suffix| content_type.ends_with(suffix)))
}
