//! The text around a body's parts: a preamble or an epilogue, each within a fixed limit.

use super::error::{Error, ErrorKind};

const MAX_MARGIN_BYTES: usize = 64 * 1024;

#[derive(Debug, Default)]
pub(super) struct Margin {
    len: usize,
    /// The last byte was a CR, which may belong to the line ending before a delimiter.
    ends_in_cr: bool,
    has_text: bool,
}

impl Margin {
    /// Takes in more of it. False once it is past the limit.
    pub(super) fn grow(&mut self, bytes: &[u8]) -> bool {
        self.len += bytes.len();
        self.has_text |= !bytes.trim_ascii_start().is_empty();
        self.ends_in_cr = bytes.last().map_or(self.ends_in_cr, |&last| last == b'\r');
        self.len - usize::from(self.ends_in_cr) <= MAX_MARGIN_BYTES
    }

    pub(super) fn is_empty(&self) -> bool {
        self.len == 0
    }

    /// Whether it is more than white space.
    pub(super) fn has_text(&self) -> bool {
        self.has_text
    }
}

pub(super) fn preamble_too_large(delimiter: &str) -> Error {
    ErrorKind::PreambleTooLarge.error(format!(
        "the preamble is larger than the fixed limit of {MAX_MARGIN_BYTES} bytes: \
         does the body use the delimiter {delimiter}?"
    ))
}

pub(super) fn epilogue_too_large() -> Error {
    ErrorKind::EpilogueTooLarge.error(format!(
        "the epilogue after the closing delimiter is larger than the fixed limit of \
         {MAX_MARGIN_BYTES} bytes"
    ))
}
