//! `application/x-www-form-urlencoded`, from pieces of any size and under the limits on fields.
//!
//! It follows the WHATWG URL Standard: empty pairs are passed over, and a stray `%` is literal.

use std::mem;

use memchr::memchr;

use super::{
    charset::{self, Charsets},
    head::PartHead,
    limits::Limits,
    transfer::unescape_hex,
};
use crate::multipart::{Error, take};

pub(super) struct Pairs {
    limits: Limits,
    charsets: Charsets,
    /// The open pair, still encoded.
    pair: Vec<u8>,
    /// The open pair's head, once its `=` has come. `pair` is then the value alone.
    head: Option<PartHead>,
    pub(super) count: usize,
    names_size: u64,
    values_size: u64,
}

impl Pairs {
    pub(super) fn new(limits: Limits, charsets: Charsets) -> Self {
        Self {
            limits,
            charsets,
            pair: Vec::new(),
            head: None,
            count: 0,
            names_size: 0,
            values_size: 0,
        }
    }

    /// The next whole field and its value, or `None` when `input` is used up.
    pub(super) fn next(&mut self, input: &mut &[u8]) -> Result<Option<(PartHead, Vec<u8>)>, Error> {
        while !input.is_empty() {
            let mut run = take(input, memchr(b'&', input).unwrap_or(input.len()));
            if let (None, Some(equals)) = (&self.head, memchr(b'=', run)) {
                self.append(&run[..equals])?;
                self.head = Some(self.end_name()?);
                run = &run[equals + 1..];
            }
            self.append(run)?;
            if input.split_off_first().is_some()
                && let Some(field) = self.end_pair()?
            {
                return Ok(Some(field));
            }
        }
        Ok(None)
    }

    /// Ends the open pair, as `&` or the end of the body does.
    pub(super) fn end_pair(&mut self) -> Result<Option<(PartHead, Vec<u8>)>, Error> {
        let head = match self.head.take() {
            Some(head) => head,
            None if self.pair.is_empty() => return Ok(None),
            None => self.end_name()?,
        };
        let value = self.take_decoded();
        self.limits.check_part_size(&head, value.len() as u64)?;
        self.values_size += value.len() as u64;
        self.limits.check_fields_size("values", self.values_size)?;
        if head.name() == "_charset_" {
            self.charsets.form = charset::declared(&value);
        }
        Ok(Some((head, value)))
    }

    fn append(&mut self, encoded: &[u8]) -> Result<(), Error> {
        // An escape is three bytes for one, so this is the least that they can decode to.
        let least = (self.pair.len() + encoded.len()) as u64 / 3;
        match &self.head {
            Some(head) => {
                self.limits.check_part_size(head, least)?;
                self.limits
                    .check_fields_size("values", self.values_size + least)?;
            }
            None => self
                .limits
                .check_fields_size("names", self.names_size + least)?,
        }
        self.pair.extend_from_slice(encoded);
        Ok(())
    }

    fn end_name(&mut self) -> Result<PartHead, Error> {
        self.count += 1;
        self.limits.check_parts(self.count)?;
        let name = self.take_decoded();
        self.names_size += name.len() as u64;
        self.limits.check_fields_size("names", self.names_size)?;
        Ok(PartHead::for_field(
            self.charsets.header(&name).into_owned(),
            self.charsets,
        ))
    }

    fn take_decoded(&mut self) -> Vec<u8> {
        unescape_hex(&mem::take(&mut self.pair), b'%', b'+')
    }
}
