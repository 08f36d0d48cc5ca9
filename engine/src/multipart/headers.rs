//! The header lines of a part: checked one by one as they arrive, then lent out as they were sent.

use std::{borrow::Cow, fmt};

use memchr::{memchr, memchr_iter};

use super::{
    delimiter::LineEnding,
    error::{Error, ErrorKind, quoted},
};

const MAX_HEAD_BYTES: usize = 16 * 1024;

/// The headers of a part, as an iterator over names and undecoded values in the order sent.
///
/// Values are trimmed. Only a folded one is copied, to join its lines.
#[derive(Clone)]
pub struct Headers<'a> {
    lines: &'a [u8],
}

impl<'a> Headers<'a> {
    /// `lines` have passed through a [`PartHeadReader`].
    pub(crate) fn new(lines: &'a [u8]) -> Self {
        Self { lines }
    }

    /// The value of the first header called `name`, in any letter case.
    pub fn get(&self, name: &str) -> Option<Cow<'a, [u8]>> {
        self.clone()
            .find_map(|(sent, value)| sent.eq_ignore_ascii_case(name).then_some(value))
    }

    pub(crate) fn as_bytes(&self) -> &'a [u8] {
        self.lines
    }

    /// The lines as they were sent, if they are UTF-8 and none is folded.
    pub(crate) fn as_plain_text(&self) -> Option<&'a str> {
        let pairs = self.lines.iter().zip(self.lines.iter().skip(1));
        // With no early exit, the compiler vectorises this.
        let folded = pairs.fold(false, |found, (&a, &b)| {
            found | ((a == b'\n') & ((b == b' ') | (b == b'\t')))
        });
        str::from_utf8(self.lines).ok().filter(|_| !folded)
    }
}

impl<'a> Iterator for Headers<'a> {
    type Item = (&'a str, Cow<'a, [u8]>);

    fn next(&mut self) -> Option<Self::Item> {
        let colon = memchr(b':', self.lines)?;
        let (name, rest) = (&self.lines[..colon], &self.lines[colon + 1..]);
        let mut folded = false;
        let end = memchr_iter(b'\n', rest).find(|&at| {
            let continues = matches!(rest.get(at + 1), Some(b' ' | b'\t'));
            folded |= continues;
            !continues
        })?;
        self.lines = &rest[end + 1..];
        let mut value = Cow::Borrowed(rest[..end].trim_ascii());
        if folded {
            value.to_mut().retain(|byte| !matches!(byte, b'\r' | b'\n'));
        }
        Some((str::from_utf8(name).ok()?, value))
    }
}

impl fmt::Debug for Headers<'_> {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let entries = self
            .clone()
            .map(|(name, value)| (name, value.escape_ascii().to_string()));
        f.debug_map().entries(entries).finish()
    }
}

/// Where some bytes are: still in the caller's input, or in the memory of whoever says so.
#[derive(Clone, Copy, Debug)]
pub(crate) enum Location<'i> {
    Input(&'i [u8]),
    Buffer,
}

/// Finds the end of a head. It copies only a head that is split between inputs.
#[derive(Debug, Default)]
pub(super) struct PartHeadReader {
    buffer: Vec<u8>,
    pub(super) checked: CheckedLines,
}

#[derive(Debug, Default)]
pub(super) struct CheckedLines {
    len: usize,
    /// Whether one may be a `Content-Length`, which spares most parts a search for that.
    pub(super) has_length: bool,
}

impl CheckedLines {
    /// Checks whole lines that follow those already checked. True once past the blank line.
    fn check(&mut self, head: &[u8], ending: LineEnding) -> Result<bool, Error> {
        while let Some(len) = memchr(b'\n', &head[self.len..]) {
            let first = self.len == 0;
            let line = &head[self.len..self.len + len];
            self.len += len + 1;
            let (line, found) = match line.strip_suffix(b"\r") {
                Some(line) => (line, LineEnding::CrLf),
                None => (line, LineEnding::Lf),
            };
            if !line.is_empty() && !is_header(line, first) {
                return Err(ErrorKind::MalformedPartHead.error(format!(
                    "the line {} in a part's head is not a header",
                    quoted(line)
                )));
            }
            if found != ending {
                return Err(ending.mixed("a line of a part's head"));
            }
            if line.is_empty() {
                return Ok(true);
            }
            self.has_length |= line.get("Content-Length".len()) == Some(&b':');
        }
        Ok(false)
    }
}

impl PartHeadReader {
    pub(super) fn read<'i>(
        &mut self,
        input: &mut &'i [u8],
        ending: LineEnding,
    ) -> Result<Option<Location<'i>>, Error> {
        while !input.is_empty() {
            let room = MAX_HEAD_BYTES - self.buffer.len();
            if room == 0 {
                return Err(ErrorKind::PartHeadTooLarge.error(format!(
                    "a part's head is larger than the fixed limit of {MAX_HEAD_BYTES} bytes"
                )));
            }
            let window = &input[..input.len().min(room)];
            if self.buffer.is_empty() {
                if self.checked.check(window, ending)? {
                    return Ok(Some(Location::Input(take(input, self.checked.len))));
                }
                self.buffer.extend(take(input, window.len()));
            } else if let Some(end) = memchr(b'\n', window) {
                self.buffer.extend(take(input, end + 1));
                if self.checked.check(&self.buffer, ending)? {
                    return Ok(Some(Location::Buffer));
                }
            } else {
                self.buffer.extend(take(input, window.len()));
            }
        }
        Ok(None)
    }

    pub(super) fn buffer(&self) -> &[u8] {
        &self.buffer
    }

    pub(super) fn memory(&self) -> usize {
        self.buffer.capacity()
    }
}

/// Splits the first `len` bytes off `input`.
pub(crate) fn take<'i>(input: &mut &'i [u8], len: usize) -> &'i [u8] {
    let (taken, rest) = input.split_at(len);
    *input = rest;
    taken
}

fn is_header(line: &[u8], first: bool) -> bool {
    let name_len = line.iter().take_while(|&&byte| is_token(byte)).count();
    let starts_well = match line[name_len..] {
        [b' ' | b'\t', ..] => name_len == 0 && !first,
        // A delimiter whose boundary holds a colon would pass for a header.
        [b':', ..] => name_len > 0 && !line.starts_with(b"--"),
        _ => false,
    };
    starts_well && memchr(b'\r', line).is_none()
}

/// Whether `byte` may be part of a header's or a parameter's name (RFC 9110, `tchar`).
pub(crate) fn is_token(byte: u8) -> bool {
    static TOKENS: [bool; 256] = {
        let mut table = [false; 256];
        let mut byte = 0;
        while byte < 128_u8 {
            table[byte as usize] = byte.is_ascii_alphanumeric()
                || matches!(byte, b'!' | b'#'..=b'\'' | b'*' | b'+' | b'-' | b'.' | b'^'..=b'`' | b'|' | b'~');
            byte += 1;
        }
        table
    };
    TOKENS[usize::from(byte)]
}
