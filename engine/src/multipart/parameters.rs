//! The `; name=value` parameters of a header, quoted as real clients quote them.
//!
//! Clients disagree on escapes, so a quoted value is read in several ways, strictest first, and
//! the first reading that ends where a parameter can end is taken. Time is linear in the header.

use std::borrow::Cow;

use memchr::{memchr, memchr_iter, memchr2};

use super::headers::is_token;

pub(crate) struct Parameter<'a> {
    pub(crate) name: &'a [u8],
    /// `None` if its quote never closes, which also ends the list.
    pub(crate) value: Option<Cow<'a, [u8]>>,
}

/// Yields the parameters that have a value, passing over bare words such as the leading type.
pub(crate) struct Parameters<'a> {
    rest: &'a [u8],
    /// Whether a comma can stand for a semicolon.
    commas: bool,
}

impl<'a> Parameters<'a> {
    pub(crate) fn of_content_type(header: &'a [u8]) -> Self {
        Self {
            rest: header,
            commas: true,
        }
    }

    pub(crate) fn of_disposition(header: &'a [u8]) -> Self {
        Self {
            rest: header,
            commas: false,
        }
    }

    fn is_separator(&self, byte: u8) -> bool {
        byte == b';' || (self.commas && byte == b',')
    }

    /// Whether a quote that is followed by `after` can be a closing one.
    fn can_end_before(&self, after: &[u8]) -> bool {
        let Some((&next, after)) = after.trim_ascii_start().split_first() else {
            return true;
        };
        let (_, after_word) = split_token(after.trim_ascii_start());
        self.is_separator(next)
            && match after_word.trim_ascii_start().first() {
                None | Some(b'=') => true,
                Some(b'/') => self.commas,
                Some(&byte) => self.is_separator(byte),
            }
    }

    /// The value at the start of `text`, which follows an opening quote, and its closing quote's place.
    fn quoted(&self, text: &'a [u8]) -> Option<(Cow<'a, [u8]>, usize)> {
        let closes = |&end: &usize| self.can_end_before(&text[end + 1..]);
        let literal = |end: usize| (Cow::Borrowed(&text[..end]), end);
        let escaped = |strict| unescape(text, strict).filter(|(_, end)| closes(end));
        let first = memchr2(b'"', b'\\', text)?;
        if text[first] == b'"' {
            return memchr_iter(b'"', text).find(closes).map(literal);
        }
        escaped(true)
            .or_else(|| memchr(b'"', text).filter(closes).map(literal))
            .or_else(|| escaped(false))
            .or_else(|| memchr_iter(b'"', text).find(closes).map(literal))
    }

    /// An unquoted boundary may hold commas, so only one before something else ends a value.
    fn unquoted_len(&self, text: &[u8]) -> usize {
        let ends = |at: usize| {
            text[at] == b';' || (self.commas && text[at] == b',' && starts_item(&text[at + 1..]))
        };
        (0..text.len()).find(|&at| ends(at)).unwrap_or(text.len())
    }
}

impl<'a> Iterator for Parameters<'a> {
    type Item = Parameter<'a>;

    fn next(&mut self) -> Option<Parameter<'a>> {
        let equals = memchr(b'=', self.rest)?;
        let before = self.rest[..equals].trim_ascii_end();
        let name = before.rsplit(|&byte| !is_token(byte)).next()?;
        let text = self.rest[equals + 1..].trim_ascii_start();
        let (value, rest) = match text.strip_prefix(b"\"") {
            Some(text) => match self.quoted(text) {
                Some((value, end)) => (Some(value), &text[end + 1..]),
                None => (None, &text[text.len()..]),
            },
            None => {
                let (value, rest) = text.split_at(self.unquoted_len(text));
                (Some(Cow::Borrowed(value.trim_ascii_end())), rest)
            }
        };
        self.rest = rest;
        Some(Parameter { name, value })
    }
}

fn split_token(text: &[u8]) -> (&[u8], &[u8]) {
    text.split_at(text.iter().take_while(|&&byte| is_token(byte)).count())
}

/// Whether the text after a comma is another parameter, or the type of a repeated header.
fn starts_item(text: &[u8]) -> bool {
    const KNOWN: [&[u8]; 5] = [b"boundary", b"charset", b"multipart", b"start", b"type"];
    let spaced = matches!(text.first(), Some(b' ' | b'\t'));
    let (word, after) = split_token(text.trim_ascii_start());
    matches!(after.first(), Some(b'=' | b'/'))
        && (spaced || KNOWN.iter().any(|known| word.eq_ignore_ascii_case(known)))
}

/// Reads up to the first unescaped quote. If `strict`, `\"` and `\\` are the escapes and any other
/// backslash fails the reading; otherwise `\"` alone is one and other backslashes are literal.
fn unescape(text: &[u8], strict: bool) -> Option<(Cow<'_, [u8]>, usize)> {
    let mut value = Vec::new();
    let mut at = 0;
    loop {
        match (*text.get(at)?, text.get(at + 1)) {
            (b'"', _) => return Some((Cow::Owned(value), at)),
            (b'\\', Some(b'"')) => at += 1,
            (b'\\', Some(b'\\')) if strict => at += 1,
            (b'\\', _) if strict => return None,
            _ => {}
        }
        value.push(text[at]);
        at += 1;
    }
}
