//! The server's view of the form rules: whole fields, and files as runs of bytes in place.

use std::mem;

use super::{
    charset::Charsets,
    disposition::Disposition,
    head::PartHead,
    limits::Limits,
    rules::{Bytes, Rules, Step},
};
use crate::multipart::{ContentType, Error, Location};

/// Whether a request with this `Content-Type` has a multipart body.
pub(crate) fn is_multipart(content_type: &[u8]) -> bool {
    ContentType::new(content_type).is_multipart()
}

/// The client's whole name for the file in a request's own `Content-Disposition`.
pub(crate) fn disposition_filename(
    header: &[u8],
    limits: &Limits,
) -> Result<Option<String>, Error> {
    let charsets = Charsets::new(limits.default_charset);
    let header = charsets.header(header);
    let mut disposition = Disposition::default();
    disposition.add(&header)?;
    Ok(disposition.filename(&charsets))
}

#[derive(Debug)]
pub(crate) enum Event<'d, 'i> {
    /// A whole field, decoded and within the limits.
    Field {
        name: String,
        value: String,
    },
    /// A file has passed the filters. `first` is a preview: all of its bytes still follow.
    FileBegin {
        head: PartHead,
        first: &'d [u8],
    },
    /// File bytes in the caller's input, in the longest run that it allows.
    Data(&'i [u8]),
    /// File bytes that were held back, or decoded from base64 or quoted-printable.
    Buffered(&'d [u8]),
    FileEnd,
    /// A file is skipped: in place of `FileBegin` for its type, or of `FileEnd` for its size.
    Rejected {
        head: PartHead,
        error: Error,
    },
}

/// Turns a request's body into fields and files, under every limit.
#[derive(Debug)]
pub(crate) struct Decoder {
    rules: Rules,
    field: Vec<u8>,
    failed: Option<Error>,
}

impl Decoder {
    /// `peek` is how many of each file's first bytes `FileBegin` should show.
    pub(crate) fn multipart(
        content_type: &[u8],
        limits: Limits,
        peek: usize,
    ) -> Result<Self, Error> {
        let rules = Rules::multipart(content_type, limits, peek)?;
        Ok(Self {
            rules,
            field: Vec::new(),
            failed: None,
        })
    }

    /// For a body that is one file. A refusal is always an error, never a skip.
    pub(crate) fn single(head: PartHead, limits: Limits, peek: usize) -> Self {
        Self {
            rules: Rules::single(head, limits, peek),
            field: Vec::new(),
            failed: None,
        }
    }

    /// The next event, moving `input` past the bytes used. `None` means that it is used up.
    pub(crate) fn next<'d, 'i: 'd>(
        &'d mut self,
        input: &mut &'i [u8],
    ) -> Result<Option<Event<'d, 'i>>, Error> {
        if let Some(error) = &self.failed {
            return Err(error.clone());
        }
        while let Some(step) = self
            .rules
            .next(input)
            .map_err(|error| self.failed.insert(error).clone())?
        {
            let is_file = self.rules.head().is_file();
            return Ok(Some(match step {
                Step::Begin(_) if !is_file => continue,
                Step::Data(bytes) if !is_file => {
                    self.field.extend(self.rules.bytes(bytes));
                    continue;
                }
                Step::End if !is_file => {
                    let head = self.rules.head();
                    let value = head.charsets.owned_text(mem::take(&mut self.field));
                    Event::Field {
                        name: head.name().to_owned(),
                        value,
                    }
                }
                Step::Begin(first) => Event::FileBegin {
                    head: self.rules.head().clone(),
                    first: self.rules.bytes(first),
                },
                Step::Data(Bytes::Payload(Location::Input(bytes))) => Event::Data(bytes),
                Step::Data(bytes) => Event::Buffered(self.rules.bytes(bytes)),
                Step::End => Event::FileEnd,
                Step::Rejected(error) => Event::Rejected {
                    head: self.rules.take_head(),
                    error,
                },
            }));
        }
        Ok(None)
    }

    /// No more input will come: `next` with empty input then gives the last events or the error.
    pub(crate) fn finish(&mut self) {
        self.rules.finish();
    }

    /// Bytes of earlier input that will come out as `Buffered` if they prove to be file data.
    pub(crate) fn held(&self) -> usize {
        self.rules.held()
    }

    /// The length of an ordinary closing delimiter line with its line endings; 0 for a raw body.
    pub(crate) fn trailer_len(&self) -> usize {
        self.rules
            .payload()
            .framed()
            .map_or(0, |body| body.parser.trailer_len())
    }

    /// The heap bytes held now.
    pub(crate) fn memory(&self) -> usize {
        self.rules.memory() + self.field.capacity()
    }

    /// Drops the rest of the open file: no more of its data comes, and no `FileEnd` or `Rejected`.
    pub(crate) fn skip_file(&mut self) {
        self.rules.skip_file();
    }

    /// Counts bytes of a raw body that were spliced past the decoder, once nothing is held.
    pub(crate) fn pass(&mut self, bytes: u64) -> Result<(), Error> {
        self.rules.pass(bytes)
    }

    /// How many parts have begun.
    pub(crate) fn part_number(&self) -> usize {
        self.rules.payload().part_number()
    }
}

#[cfg(test)]
mod tests;
