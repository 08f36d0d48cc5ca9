//! Turns the bytes of names and field values into text. File bytes never come here.
//!
//! Charsets are tried in a fixed order, and one that is unknown or that the bytes are not valid in
//! is passed over: the part's, a `_charset_` field's, the request's, the default.

use std::borrow::Cow;

use encoding_rs::{Encoding, UTF_8};

use crate::multipart::{ContentType, Error, ErrorKind, quoted};

pub(super) type Charset = &'static Encoding;

#[derive(Clone, Copy, Debug)]
pub(crate) struct Charsets {
    pub(super) part: Option<Charset>,
    pub(super) form: Option<Charset>,
    pub(super) request: Option<Charset>,
    pub(super) default: Charset,
}

impl Charsets {
    pub(crate) fn new(default: Charset) -> Self {
        Self {
            part: None,
            form: None,
            request: None,
            default,
        }
    }

    /// With the caller's choice in place of whatever the client declared.
    pub(crate) fn overridden(self, label: &str) -> Result<Self, Error> {
        let chosen = chosen(label)?;
        Ok(Self {
            part: Some(chosen),
            ..Self::new(chosen)
        })
    }

    fn declared(&self) -> impl Iterator<Item = Charset> + use<> {
        [self.part, self.form, self.request].into_iter().flatten()
    }

    /// Whether the text is declared as UTF-8 and some of it proves that. One stray byte, as from a
    /// cut in mid-character, must not send all the rest through another charset.
    fn is_damaged_utf8(&self, bytes: &[u8]) -> bool {
        self.declared().next() == Some(UTF_8)
            && bytes.utf8_chunks().any(|chunk| !chunk.valid().is_ascii())
    }

    /// Text in a header, which is UTF-8 if it can be and never UTF-16.
    pub(crate) fn header<'a>(&self, bytes: &'a [u8]) -> Cow<'a, str> {
        if let Ok(text) = str::from_utf8(bytes) {
            return Cow::Borrowed(text);
        }
        if self.is_damaged_utf8(bytes) {
            return String::from_utf8_lossy(bytes);
        }
        let candidates = self.declared().chain([self.default]);
        candidates
            .filter(|charset| charset.is_ascii_compatible())
            .find_map(|charset| exact(charset, bytes))
            .unwrap_or_else(|| String::from_utf8_lossy(bytes))
    }

    /// A value, where a byte-order mark and then the part's own charset come before UTF-8.
    pub(crate) fn text<'a>(&self, bytes: &'a [u8]) -> Cow<'a, str> {
        if let Some((charset, mark_len)) = Encoding::for_bom(bytes) {
            return charset.decode_without_bom_handling(&bytes[mark_len..]).0;
        }
        if self.is_damaged_utf8(bytes) {
            return String::from_utf8_lossy(bytes);
        }
        // ISO-2022-JP, and UTF-16 in Latin letters, would pass for UTF-8.
        let disguised = self
            .declared()
            .next()
            .filter(|charset| !charset.is_ascii_compatible());
        let first = self.part.or(disguised).into_iter().chain([UTF_8]);
        first
            .chain(self.declared())
            .find_map(|charset| exact(charset, bytes))
            .unwrap_or_else(|| self.default.decode_without_bom_handling(bytes).0)
    }

    /// As [`text`](Self::text), keeping the allocation of bytes that need no conversion.
    pub(crate) fn owned_text(&self, bytes: Vec<u8>) -> String {
        let utf8_first = self
            .declared()
            .next()
            .is_none_or(|charset| charset == UTF_8);
        match String::from_utf8(bytes) {
            Ok(text) if utf8_first && !text.starts_with('\u{feff}') => text,
            Ok(text) => self.text(text.as_bytes()).into_owned(),
            Err(other) => self.text(other.as_bytes()).into_owned(),
        }
    }
}

fn exact(charset: Charset, bytes: &[u8]) -> Option<Cow<'_, str>> {
    charset.decode_without_bom_handling_and_without_replacement(bytes)
}

/// The charset that the program names. Unlike a client's, an unknown one is an error.
pub(super) fn chosen(label: &str) -> Result<Charset, Error> {
    Encoding::for_label_no_replacement(label.as_bytes()).ok_or_else(|| {
        ErrorKind::InvalidSetting.error(format!("the charset {} is unknown", quoted(label)))
    })
}

/// The charset that a client names. ASCII counts as none: any other byte shows the label wrong.
pub(super) fn declared(label: &[u8]) -> Option<Charset> {
    let ascii = label.eq_ignore_ascii_case(b"us-ascii") || label.eq_ignore_ascii_case(b"ascii");
    Encoding::for_label_no_replacement(label).filter(|_| !ascii)
}

pub(super) fn of_content_type(content_type: ContentType<'_>) -> Option<Charset> {
    declared(&content_type.parameter("charset")?)
}
