//! The `name` and `filename` of a `Content-Disposition`, in every spelling that clients use.
//!
//! The header is text before it comes here, because a Shift_JIS character can end in a backslash.
//! `filename*` (RFC 8187, RFC 2231) wins, then an encoded word (RFC 2047), then the plain value.

use std::{borrow::Cow, collections::BTreeMap};

use super::{
    charset::{self, Charsets},
    transfer::{Base64, unescape_hex},
};
use crate::multipart::{Error, ErrorKind, Parameters, quoted};

#[derive(Default)]
pub(crate) struct Disposition<'a> {
    name: Spellings<'a>,
    filename: Spellings<'a>,
}

impl<'a> Disposition<'a> {
    /// Reads one header. A head may have several, if they do not contradict each other.
    pub(crate) fn add(&mut self, header: &'a str) -> Result<(), Error> {
        for parameter in Parameters::of_disposition(header.as_bytes()) {
            let value = parameter.value.ok_or_else(|| {
                ErrorKind::MalformedPartHead.error(format!(
                    "the parameter {} of Content-Disposition has no closing quote",
                    quoted(parameter.name)
                ))
            })?;
            let star = parameter.name.iter().position(|&byte| byte == b'*');
            let (key, suffix) = parameter
                .name
                .split_at(star.unwrap_or(parameter.name.len()));
            if key.eq_ignore_ascii_case(b"name") {
                self.name.add("name", suffix, value)?;
            } else if key.eq_ignore_ascii_case(b"filename") {
                self.filename.add("filename", suffix, value)?;
            }
        }
        Ok(())
    }

    pub(super) fn name(&self, charsets: &Charsets) -> Option<String> {
        self.name.decode(charsets)
    }

    pub(crate) fn filename(&self, charsets: &Charsets) -> Option<String> {
        self.filename.decode(charsets)
    }
}

type Value<'a> = Cow<'a, [u8]>;

/// The values given for one parameter.
#[derive(Default)]
struct Spellings<'a> {
    plain: Option<Value<'a>>,
    words: Option<Value<'a>>,
    extended: Option<Value<'a>>,
    /// `key*0`, `key*1*` and so on, by number and by whether they are percent-encoded.
    sections: BTreeMap<(u16, bool), Option<Value<'a>>>,
}

impl<'a> Spellings<'a> {
    fn add(&mut self, key: &str, suffix: &[u8], value: Value<'a>) -> Result<(), Error> {
        let slot = match suffix {
            [] if value.starts_with(b"=?") && value.ends_with(b"?=") => &mut self.words,
            [] => &mut self.plain,
            [_] => &mut self.extended,
            [_, section @ ..] => {
                let digits = section.strip_suffix(b"*").unwrap_or(section);
                let Ok(number) = String::from_utf8_lossy(digits).parse() else {
                    return Ok(());
                };
                self.sections
                    .entry((number, digits != section))
                    .or_default()
            }
        };
        if let Some(first) = slot.as_ref().filter(|first| **first != value) {
            return Err(ErrorKind::MalformedPartHead.error(format!(
                "Content-Disposition has conflicting values of {key}: {} and {}",
                quoted(first),
                quoted(value)
            )));
        }
        *slot = Some(value);
        Ok(())
    }

    fn decode(&self, charsets: &Charsets) -> Option<String> {
        let extended = match &self.extended {
            Some(value) => Some(join_sections([(true, &**value)], charsets)),
            None if self.sections.is_empty() => None,
            None => {
                let sections = self.sections.iter();
                let sections = sections.filter_map(|(key, value)| Some((key.1, value.as_deref()?)));
                Some(join_sections(sections, charsets))
            }
        };
        if extended.as_ref().is_some_and(|text| !text.is_empty()) {
            return extended;
        }
        let words = self
            .words
            .as_ref()
            .and_then(|words| decode_words(words, charsets));
        words
            .or_else(|| {
                self.plain
                    .as_deref()
                    .or(self.words.as_deref())
                    .map(decode_plain)
            })
            .or(extended)
    }
}

/// Undoes the three escapes that browsers apply. They leave `%` itself alone, so no other is one.
fn decode_plain(value: &[u8]) -> String {
    // It was cut from text at ASCII characters.
    let text = str::from_utf8(value).unwrap_or_default();
    if value.contains(&b'%') {
        text.replace("%22", "\"")
            .replace("%0D", "\r")
            .replace("%0A", "\n")
    } else {
        text.to_owned()
    }
}

/// Decodes `charset'language'percent-encoded`, which may come in sections, not all of them encoded.
fn join_sections<'a>(
    sections: impl IntoIterator<Item = (bool, &'a [u8])>,
    charsets: &Charsets,
) -> String {
    let (mut label, mut bytes) = (&b""[..], Vec::new());
    for (index, (encoded, mut text)) in sections.into_iter().enumerate() {
        let mut pieces = text.splitn(3, |&byte| byte == b'\'');
        if let (0, true, Some(first), Some(rest)) = (index, encoded, pieces.next(), pieces.nth(1)) {
            (label, text) = (first, rest);
        }
        if encoded {
            bytes.extend(unescape_hex(text, b'%', b' '));
        } else {
            bytes.extend(text);
        }
    }
    labelled_text(label, bytes, charsets)
}

/// Decodes a run of `=?charset?B?…?=` and `=?charset?Q?…?=`; `None` if the value is anything else.
fn decode_words(mut value: &[u8], charsets: &Charsets) -> Option<String> {
    // Neighbours in one charset are joined first: some encoders split a character between them.
    let mut runs: Vec<(&[u8], Vec<u8>)> = Vec::new();
    while !value.is_empty() {
        let mut pieces = value.strip_prefix(b"=?")?.splitn(4, |&byte| byte == b'?');
        let (label, scheme, text) = (pieces.next()?, pieces.next()?, pieces.next()?);
        value = pieces.next()?.strip_prefix(b"=")?.trim_ascii_start();
        let bytes = match scheme {
            b"B" | b"b" => Base64::decode_all(text)?,
            b"Q" | b"q" => unescape_hex(text, b'=', b'_'),
            _ => return None,
        };
        match runs.last_mut() {
            Some((last, run)) if *last == label => run.extend(bytes),
            _ => runs.push((label, bytes)),
        }
    }
    let texts = runs
        .into_iter()
        .map(|(label, bytes)| labelled_text(label, bytes, charsets));
    Some(texts.collect())
}

fn labelled_text(label: &[u8], bytes: Vec<u8>, charsets: &Charsets) -> String {
    match charset::declared(label) {
        part @ Some(_) => Charsets { part, ..*charsets }.owned_text(bytes),
        None => charsets.header(&bytes).into_owned(),
    }
}
