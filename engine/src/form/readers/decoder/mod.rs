//! The server's view of the form rules: whole fields, and files as runs of bytes in place.

use std::mem;

use crate::form::rules::charset::Charsets;
use crate::form::rules::disposition::Disposition;
use crate::form::rules::head::{FileNames, PartHead};
use crate::form::rules::limits::Limits;
use crate::form::rules::parts::{BytesAt, PartEvent, Rules};
use crate::form::rules::urlencoded::{Pairs, URLENCODED};
use crate::multipart::{ContentType, Error, Location};

/// Whether a request with this `Content-Type` has a multipart body.
pub(crate) fn is_multipart(content_type: &[u8]) -> bool {
    ContentType::new(content_type).is_multipart()
}

pub(crate) fn is_form_data(content_type: &[u8]) -> bool {
    ContentType::new(content_type).is("multipart/form-data")
}

pub(crate) fn is_urlencoded(content_type: &[u8]) -> bool {
    ContentType::new(content_type).is(URLENCODED)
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
    syntax: BodySyntax,
    field: Vec<u8>,
    failed: Option<Error>,
}

// It lives once in each request's future, so boxing would only add an allocation.
#[allow(clippy::large_enum_variant)]
#[derive(Debug)]
enum BodySyntax {
    Parts(Rules),
    Pairs { pairs: Pairs, has_ended: bool },
}

impl Decoder {
    /// For a multipart or a urlencoded body. `peek` is how many of each file's first bytes
    /// `FileBegin` should show.
    pub(crate) fn form(content_type: &[u8], limits: Limits, peek: usize) -> Result<Self, Error> {
        Ok(Self::new(match is_urlencoded(content_type) {
            true => BodySyntax::Pairs {
                pairs: Pairs::new(ContentType::new(content_type), limits),
                has_ended: false,
            },
            false => BodySyntax::Parts(Rules::multipart(content_type, limits, peek)?),
        }))
    }

    /// For a body that is one file. A refusal is always an error, never a skip.
    pub(crate) fn single(head: PartHead, limits: Limits, peek: usize) -> Self {
        Self::new(BodySyntax::Parts(Rules::single(head, limits, peek)))
    }

    pub(crate) fn with_file_names(mut self, names: FileNames) -> Self {
        if let BodySyntax::Parts(rules) = &mut self.syntax {
            rules.file_names = names;
        }
        self
    }

    fn new(syntax: BodySyntax) -> Self {
        Self {
            syntax,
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
        let rules = match &mut self.syntax {
            BodySyntax::Parts(rules) => rules,
            BodySyntax::Pairs { pairs, has_ended } => {
                let pair = if *has_ended {
                    pairs.end_pair()
                } else {
                    pairs.next(input)
                };
                let pair = pair.map_err(|error| self.failed.insert(error).clone())?;
                return Ok(pair.map(|(head, value)| Event::Field {
                    name: head.name().to_owned(),
                    value: head.charsets.owned_text(value),
                }));
            }
        };
        while let Some(step) = rules
            .next(input)
            .map_err(|error| self.failed.insert(error).clone())?
        {
            let is_file = rules.head().is_file();
            return Ok(Some(match step {
                PartEvent::Begin(_) if !is_file => continue,
                PartEvent::Data(bytes) if !is_file => {
                    self.field.extend(rules.bytes(bytes));
                    continue;
                }
                PartEvent::End if !is_file => {
                    let head = rules.head();
                    let value = head.charsets.owned_text(mem::take(&mut self.field));
                    Event::Field {
                        name: head.name().to_owned(),
                        value,
                    }
                }
                PartEvent::Begin(first) => Event::FileBegin {
                    head: rules.head().clone(),
                    first: rules.bytes(first),
                },
                PartEvent::Data(BytesAt::Payload(Location::Input(bytes))) => Event::Data(bytes),
                PartEvent::Data(bytes) => Event::Buffered(rules.bytes(bytes)),
                PartEvent::End => Event::FileEnd,
                PartEvent::Rejected(error) => Event::Rejected {
                    head: rules.take_head(),
                    error,
                },
            }));
        }
        Ok(None)
    }

    /// No more input will come: `next` with empty input then gives the last events or the error.
    pub(crate) fn finish(&mut self) {
        match &mut self.syntax {
            BodySyntax::Parts(rules) => rules.finish(),
            BodySyntax::Pairs { has_ended, .. } => *has_ended = true,
        }
    }

    /// Bytes of earlier input that will come out as `Buffered` if they prove to be file data.
    pub(crate) fn held(&self) -> usize {
        match &self.syntax {
            BodySyntax::Parts(rules) => rules.held(),
            BodySyntax::Pairs { .. } => 0,
        }
    }

    /// The length of an ordinary closing delimiter line with its line endings; 0 for other bodies.
    pub(crate) fn trailer_len(&self) -> usize {
        match &self.syntax {
            BodySyntax::Parts(rules) => rules
                .payload()
                .framed()
                .map_or(0, |body| body.parser.trailer_len()),
            BodySyntax::Pairs { .. } => 0,
        }
    }

    /// The heap bytes held now.
    pub(crate) fn memory(&self) -> usize {
        match &self.syntax {
            BodySyntax::Parts(rules) => rules.memory() + self.field.capacity(),
            BodySyntax::Pairs { pairs, .. } => pairs.memory(),
        }
    }

    /// Drops the rest of the open file: no more of its data comes, and no `FileEnd` or `Rejected`.
    pub(crate) fn skip_file(&mut self) {
        if let BodySyntax::Parts(rules) = &mut self.syntax {
            rules.skip_file();
        }
    }

    /// Counts bytes of a raw body that were spliced past the decoder, once nothing is held.
    pub(crate) fn pass(&mut self, bytes: u64) -> Result<(), Error> {
        match &mut self.syntax {
            BodySyntax::Parts(rules) => rules.pass(bytes),
            BodySyntax::Pairs { .. } => Ok(()),
        }
    }

    /// How many parts have begun.
    pub(crate) fn part_number(&self) -> usize {
        match &self.syntax {
            BodySyntax::Parts(rules) => rules.payload().part_number(),
            BodySyntax::Pairs { pairs, .. } => pairs.count,
        }
    }
}

#[cfg(test)]
mod tests;
