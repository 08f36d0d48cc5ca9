//! Splits `application/x-www-form-urlencoded` into names and values, from pieces of any size.
//!
//! It follows the WHATWG URL Standard: empty pairs are passed over, and a stray `%` is literal.

use std::mem;

use memchr::{memchr, memchr2};

use super::limits::Limits;
use super::transfer::{ENCODED_STEP_BYTES, unescape_hex};
use crate::multipart::{Error, take};

pub(super) enum PairItem {
    Name(Vec<u8>),
    /// More of the value is in [`Pairs::decoded`].
    Value,
    End,
}

#[derive(Debug, Default)]
pub(super) struct Pairs {
    /// The name so far, or the end of a value that may be half an escape.
    pub(super) encoded: Vec<u8>,
    pub(super) decoded: Vec<u8>,
    pub(super) finished: bool,
    in_value: bool,
    /// The open pair's `&` has been taken.
    is_ending: bool,
}

impl Pairs {
    /// `None` means that `input` is used up.
    pub(super) fn next(
        &mut self,
        input: &mut &[u8],
        limits: &Limits,
    ) -> Result<Option<PairItem>, Error> {
        while !mem::take(&mut self.is_ending) {
            let is_open = self.in_value || !self.encoded.is_empty();
            if input.is_empty() && !(self.finished && is_open) {
                return Ok(None);
            }
            let separator = self.take_run(input);
            if self.in_value {
                self.is_ending = separator.is_some();
                let tail = self.encoded.len().saturating_sub(2);
                let cut_escape = memchr(b'%', &self.encoded[tail..]).filter(|_| !self.is_ending);
                let whole = cut_escape.map_or(self.encoded.len(), |at| tail + at);
                self.decoded = unescape_hex(self.encoded.drain(..whole).as_slice(), b'%', b'+');
                if whole > 0 {
                    return Ok(Some(PairItem::Value));
                }
            } else if separator.is_none() {
                // An escape is three bytes for one, so this is the least that the name can decode to.
                limits.check_fields_size("names", self.encoded.len() as u64 / 3)?;
            } else if separator == Some(b'=') || !self.encoded.is_empty() {
                (self.in_value, self.is_ending) = (true, separator == Some(b'&'));
                let name = unescape_hex(self.encoded.drain(..).as_slice(), b'%', b'+');
                return Ok(Some(PairItem::Name(name)));
            }
        }
        self.in_value = false;
        Ok(Some(PairItem::End))
    }

    /// Gathers input up to the next separator, and gives that. The body's end counts as `&`.
    fn take_run(&mut self, input: &mut &[u8]) -> Option<u8> {
        let window = &input[..input.len().min(ENCODED_STEP_BYTES)];
        let end = memchr2(b'&', if self.in_value { b'&' } else { b'=' }, window);
        self.encoded
            .extend(take(input, end.unwrap_or(window.len())));
        match end {
            Some(_) => input.split_off_first().copied(),
            None => window.is_empty().then_some(b'&'),
        }
    }
}
