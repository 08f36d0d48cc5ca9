//! `Content-Transfer-Encoding`: base64 and quoted-printable, decoded from pieces of any size.
//!
//! Input that is not what it claims to be is an error, never passed on or dropped.

use crate::multipart::{Error, ErrorKind, quoted};

/// How much encoded input is decoded at a time, which bounds the buffer for its output.
pub(super) const ENCODED_STEP_BYTES: usize = 16 * 1024;

#[derive(Debug)]
pub(super) enum Transfer {
    Base64(Base64),
    QuotedPrintable(Escape),
}

impl Transfer {
    /// The decoder for a header's value; `None` where the bytes are sent as they are.
    pub(super) fn named(name: &str) -> Result<Option<Self>, Error> {
        match name.trim_matches('"').to_ascii_lowercase().as_str() {
            "" | "binary" | "8bit" | "7bit" => Ok(None),
            "base64" => Ok(Some(Self::Base64(Base64::default()))),
            "quoted-printable" => Ok(Some(Self::QuotedPrintable(Escape::None))),
            _ => Err(ErrorKind::InvalidTransferEncoding.error(format!(
                "the Content-Transfer-Encoding {} is unknown",
                quoted(name)
            ))),
        }
    }

    pub(super) fn decode(&mut self, input: &[u8], output: &mut Vec<u8>) -> Result<(), Error> {
        output.reserve(input.len() + 2);
        let stray = match self {
            Self::Base64(state) => input.iter().find(|&&byte| !state.push(byte, output)),
            Self::QuotedPrintable(state) => input.iter().find(|&&byte| !state.push(byte, output)),
        };
        match stray {
            Some(byte) => Err(self.invalid(&format!("'{}' is out of place", byte.escape_ascii()))),
            None => Ok(()),
        }
    }

    pub(super) fn finish(&self) -> Result<(), Error> {
        match self {
            Self::Base64(Base64 { symbols: 1.., .. }) => {
                Err(self.invalid("it ends inside a group of four characters"))
            }
            Self::QuotedPrintable(Escape::Digit(_)) => {
                Err(self.invalid("it ends inside an escape"))
            }
            _ => Ok(()),
        }
    }

    fn invalid(&self, fault: &str) -> Error {
        let name = match self {
            Self::Base64(_) => "base64",
            Self::QuotedPrintable(_) => "quoted-printable",
        };
        ErrorKind::InvalidTransferEncoding.error(format!(
            "a part is not the {name} that its Content-Transfer-Encoding says: {fault}"
        ))
    }
}

#[derive(Debug, Default)]
pub(super) struct Base64 {
    bits: u32,
    /// How many characters of the current group of four have come.
    symbols: u8,
    padding: u8,
}

impl Base64 {
    /// The bytes of a whole text, whose padding may be missing.
    pub(super) fn decode_all(text: &[u8]) -> Option<Vec<u8>> {
        let (mut state, mut output) = (Self::default(), Vec::new());
        let mut valid = text.iter().all(|&byte| state.push(byte, &mut output));
        while valid && state.symbols > 0 {
            valid = state.push(b'=', &mut output);
        }
        valid.then_some(output)
    }

    fn push(&mut self, byte: u8, output: &mut Vec<u8>) -> bool {
        let value = match byte {
            b'\r' | b'\n' | b' ' | b'\t' => return true,
            b'=' if self.symbols >= 2 => {
                self.padding += 1;
                0
            }
            _ if self.padding > 0 => return false,
            b'A'..=b'Z' => byte - b'A',
            b'a'..=b'z' => byte - b'a' + 26,
            b'0'..=b'9' => byte - b'0' + 52,
            b'+' => 62,
            b'/' => 63,
            _ => return false,
        };
        self.bits = self.bits << 6 | u32::from(value);
        self.symbols += 1;
        if self.symbols == 4 {
            output.extend(&self.bits.to_be_bytes()[1..4 - usize::from(self.padding)]);
            self.symbols = 0;
        }
        true
    }
}

/// How far into a quoted-printable `=` sequence the input is.
#[derive(Clone, Copy, Debug)]
pub(super) enum Escape {
    None,
    Opened,
    Digit(u8),
    /// In the spaces or after the CR of a soft line break.
    SoftBreak,
}

impl Escape {
    fn push(&mut self, byte: u8, output: &mut Vec<u8>) -> bool {
        *self = match (*self, byte, hex_digit(byte)) {
            (Self::None, b'=', _) => Self::Opened,
            (Self::None, ..) => {
                output.push(byte);
                Self::None
            }
            (Self::Opened, _, Some(high)) => Self::Digit(high),
            (Self::Digit(high), _, Some(low)) => {
                output.push(high << 4 | low);
                Self::None
            }
            (Self::Opened | Self::SoftBreak, b' ' | b'\t' | b'\r', _) => Self::SoftBreak,
            (Self::Opened | Self::SoftBreak, b'\n', _) => Self::None,
            _ => return false,
        };
        true
    }
}

fn hex_digit(byte: u8) -> Option<u8> {
    char::from(byte).to_digit(16).map(|digit| digit as u8)
}

/// Decodes `marker` with two hex digits, and `space` as a space. Any other `marker` is literal.
pub(crate) fn unescape_hex(mut text: &[u8], marker: u8, space: u8) -> Vec<u8> {
    let mut output = Vec::with_capacity(text.len());
    while let Some((&byte, rest)) = text.split_first() {
        text = rest;
        if byte == marker
            && let [high, low, rest @ ..] = rest
            && let (Some(high), Some(low)) = (hex_digit(*high), hex_digit(*low))
        {
            output.push(high << 4 | low);
            text = rest;
        } else {
            output.push(if byte == space { b' ' } else { byte });
        }
    }
    output
}
