//! `application/x-www-form-urlencoded`, from pieces of any size and under the limits on fields.
//!
//! It follows the WHATWG URL Standard: empty pairs are passed over, and a stray `%` is literal.

use std::mem;

use memchr::memchr;

use super::{
    charset::{self, Charsets},
    head::PartHead,
    limits::Limits,
    names::NameCounts,
    transfer::unescape_hex,
};
use crate::multipart::{ContentType, Error, take};

pub(crate) const URLENCODED: &str = "application/x-www-form-urlencoded";

#[derive(Debug)]
pub(crate) struct Pairs {
    limits: Limits,
    charsets: Charsets,
    /// The open pair, still encoded.
    pair: Vec<u8>,
    /// The open pair's head, once its `=` has come. `pair` is then the value alone.
    head: Option<PartHead>,
    /// Whether the open pair is to be passed over.
    is_skipped: bool,
    pub(crate) count: usize,
    pub(crate) received: u64,
    names: NameCounts,
    names_size: u64,
    values_size: u64,
}

impl Pairs {
    pub(crate) fn new(content_type: ContentType<'_>, limits: Limits) -> Self {
        Self {
            charsets: Charsets::of_request(content_type, limits.default_charset),
            limits,
            is_skipped: false,
            received: 0,
            names: NameCounts::default(),
            pair: Vec::new(),
            head: None,
            count: 0,
            names_size: 0,
            values_size: 0,
        }
    }

    /// The next whole field and its value, or `None` when `input` is used up.
    pub(crate) fn next(&mut self, input: &mut &[u8]) -> Result<Option<(PartHead, Vec<u8>)>, Error> {
        while !input.is_empty() {
            let mut run = take(input, memchr(b'&', input).unwrap_or(input.len()));
            self.received += run.len() as u64 + u64::from(!input.is_empty());
            self.limits.check_request_size(self.received)?;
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
    pub(crate) fn end_pair(&mut self) -> Result<Option<(PartHead, Vec<u8>)>, Error> {
        let head = match self.head.take() {
            Some(head) => head,
            None if self.pair.is_empty() => return Ok(None),
            None => self.end_name()?,
        };
        if mem::take(&mut self.is_skipped) {
            return Ok(None);
        }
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
            Some(_) if self.is_skipped => return Ok(()),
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
        let head = PartHead::for_field(self.charsets.header(&name).into_owned(), self.charsets);
        self.is_skipped = !self.names.admit(&head, &self.limits)?;
        Ok(head)
    }

    #[cfg(feature = "server")]
    pub(crate) fn memory(&self) -> usize {
        self.pair.capacity() + self.head.as_ref().map_or(0, PartHead::memory)
    }

    fn take_decoded(&mut self) -> Vec<u8> {
        unescape_hex(&mem::take(&mut self.pair), b'%', b'+')
    }
}
