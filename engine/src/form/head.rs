//! A part's head as text, and the rules that make it a field, a file or a nested body.

use std::fmt;

use super::{
    charset::{self, Charsets},
    disposition::Disposition,
};
use crate::multipart::{ContentType, Error, Headers, Kind, quoted};

/// What a part says about itself, decoded. All of it is the client's word.
#[derive(Clone)]
pub struct PartHead {
    name: String,
    /// The file's name with its folders; `None` for a field.
    client_name: Option<String>,
    /// `name:value\n` for each header.
    lines: String,
    pub(super) charsets: Charsets,
}

/// What the body around a part makes of it.
#[derive(Clone, Copy, Debug)]
pub(super) enum Context<'a> {
    /// `multipart/form-data`: every part needs a name.
    Form,
    /// Any other multipart body: every part is a file, of the outer field if there is one.
    Files { outer: Option<&'a str> },
    /// No `Content-Type` is known: a part with a name is read as in a form.
    Unknown,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(super) enum Role {
    Field,
    File,
    /// `filename=""`, which without data is a browser's way to say that nothing was chosen.
    FileIfNotEmpty,
    Nested,
}

impl PartHead {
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
        self.headers_named(name).next()
    }

    /// The names and values of all headers, in the order sent.
    pub fn headers(&self) -> impl Iterator<Item = (&str, &str)> {
        self.lines
            .split_terminator('\n')
            .filter_map(|line| line.split_once(':'))
    }

    fn headers_named(&self, name: &str) -> impl Iterator<Item = &str> {
        self.headers()
            .filter_map(move |(sent, value)| sent.eq_ignore_ascii_case(name).then_some(value))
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

    pub(super) fn parse(
        headers: Headers<'_>,
        context: Context<'_>,
        mut charsets: Charsets,
    ) -> Result<(Self, Role), Error> {
        let label = headers.get("content-type");
        let content_type = ContentType::new(label.as_deref().unwrap_or_default());
        charsets.part = charset::of_content_type(content_type);
        let mut lines = String::with_capacity(headers.byte_len());
        for (name, value) in headers {
            lines.extend([name, ":", &charsets.header(&value), "\n"]);
        }
        let mut head = Self {
            name: String::new(),
            client_name: None,
            lines,
            charsets,
        };
        let Disposition { name, filename } =
            Disposition::parse(head.headers_named("content-disposition"), &charsets)?;

        let in_form = match context {
            Context::Form if name.is_none() => return Err(head.nameless()),
            Context::Form | Context::Unknown => name.is_some(),
            Context::Files { .. } => false,
        };
        let role = match filename.as_deref() {
            Some("") if in_form => Role::FileIfNotEmpty,
            Some(_) => Role::File,
            None if content_type.is_multipart() => Role::Nested,
            None if in_form && is_text(content_type) => Role::Field,
            None => Role::File,
        };
        head.name = match context {
            Context::Files { outer: Some(outer) } if !outer.is_empty() => outer.to_owned(),
            _ => name.unwrap_or_default(),
        };
        head.client_name = (role != Role::Field).then(|| filename.unwrap_or_default());
        Ok((head, role))
    }

    fn nameless(&self) -> Error {
        Kind::MalformedPartHead.error(match self.header("content-disposition") {
            Some(header) => format!(
                "a part's Content-Disposition has no name: {}",
                quoted(header)
            ),
            None => "a part of the form has no Content-Disposition header".to_owned(),
        })
    }

    pub(super) fn into_name(self) -> String {
        self.name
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
