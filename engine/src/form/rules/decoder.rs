//! Turns a body into fields and files, under the limits and filters, and skips those that are to be skipped.
//!
//! A file is announced only when enough of it has come to judge it. If the bytes that settle that
//! lie in the input, they are handed back to it unread, so that they still come out in place.

use std::mem;

use super::charset::{self, Charsets};
use super::checks::NameCounts;
use super::head::{BodyKind, FileNames, PartHead, PartKind};
use super::limits::{Limits, OnReject};
use super::payload::{Item, Payload};
use super::types::signature::{SAMPLE_BYTES, Sample};
use crate::multipart::{ContentType, Error, Location, Parser, URLENCODED, take};

/// No charset's label is longer.
const MAX_CHARSET_LABEL_BYTES: usize = 40;

/// What happened. Nothing here borrows the decoder, so that callers can loop.
#[derive(Debug)]
pub(crate) enum PartEvent<'i> {
    /// A field or file begins: see [`Decoder::head`]. [`Decoder::bytes`] gives a file's preview.
    Begin(BytesAt<'i>),
    /// Never empty.
    Data(BytesAt<'i>),
    End,
    /// In place of `Begin` or `End` of a file that is skipped.
    Rejected(Error),
}

/// Bytes that [`Decoder::bytes`] resolves, until the next step.
#[derive(Clone, Copy, Debug)]
pub(crate) enum BytesAt<'i> {
    Payload(Location<'i>),
    /// This many from the start of those gathered to judge a file.
    Peeked(usize),
}

#[derive(Debug)]
enum Reading {
    Between,
    /// Gathering the first bytes of what may be a file.
    Peeking(PartKind),
    /// A part has begun, and what was taken to judge it has yet to come out.
    Announced {
        peeked: usize,
        ended: bool,
    },
    /// The peeked bytes were the whole part.
    Ending,
    Open,
    Skipping,
}

#[derive(Debug)]
pub(crate) struct Decoder {
    payload: Payload,
    limits: Limits,
    state: Reading,
    /// The head of the latest part.
    head: PartHead,
    charsets: Charsets,
    file_names: FileNames,
    /// The open field's value so far, for a caller that wants fields whole.
    pub(crate) field: Vec<u8>,
    failed: Option<Error>,
    /// How many of a file's bytes are wanted before it begins.
    peek: usize,
    peeked: Vec<u8>,
    /// Bytes at the start of the input that the payload has already found to be the file's.
    unread: usize,
    /// The value so far of a `_charset_` field.
    charset_label: Option<Vec<u8>>,
    received: u64,
    part_size: u64,
    parts: usize,
    files: usize,
    names: NameCounts,
    names_size: u64,
    values_size: u64,
}

impl Decoder {
    /// For a multipart or a urlencoded body. `peek` is how many of each file's first bytes its
    /// beginning should show.
    pub(crate) fn form(content_type: &[u8], limits: Limits, peek: usize) -> Result<Self, Error> {
        let content_type = ContentType::new(content_type);
        let parser = || Parser::new(content_type.boundary()?);
        let payload = if content_type.is(URLENCODED) {
            Payload::Urlencoded(Box::default())
        } else if content_type.is("multipart/form-data") {
            Payload::multipart(parser()?, BodyKind::Form)
        } else {
            Payload::multipart(parser()?, BodyKind::Files { outer: None })
        };
        let mut decoder = Self::new(payload, limits, peek);
        decoder.charsets.request = charset::of_content_type(content_type);
        Ok(decoder)
    }

    /// For a body whose `Content-Type` is not known.
    pub(crate) fn with_boundary(boundary: &[u8], limits: Limits) -> Result<Self, Error> {
        let payload = Payload::multipart(Parser::new(boundary)?, BodyKind::Unknown);
        Ok(Self::new(payload, limits, 0))
    }

    /// For a body that is one file. A refusal is always an error, never a skip.
    pub(crate) fn single(head: PartHead, limits: Limits, peek: usize) -> Self {
        let payload = Payload::Raw {
            finished: false,
            ended: false,
        };
        Self {
            head,
            state: Reading::Peeking(PartKind::File),
            parts: 1,
            ..Self::new(payload, limits.on_reject(OnReject::Fail), peek)
        }
    }

    pub(crate) fn with_file_names(self, file_names: FileNames) -> Self {
        Self { file_names, ..self }
    }

    fn new(payload: Payload, limits: Limits, peek: usize) -> Self {
        Self {
            payload,
            peek: if limits.filters_files() {
                peek.max(SAMPLE_BYTES)
            } else {
                peek
            },
            charsets: Charsets::new(limits.default_charset),
            limits,
            field: Vec::new(),
            failed: None,
            state: Reading::Between,
            head: PartHead::for_body(None, None),
            file_names: FileNames::AsSent,
            peeked: Vec::new(),
            unread: 0,
            charset_label: None,
            received: 0,
            part_size: 0,
            parts: 0,
            files: 0,
            names: NameCounts::default(),
            names_size: 0,
            values_size: 0,
        }
    }

    /// The next step, moving `input` past the bytes used. After an error, every call returns that error.
    #[inline(always)]
    pub(crate) fn step<'i>(
        &mut self,
        input: &mut &'i [u8],
    ) -> Result<Option<PartEvent<'i>>, Error> {
        if let Some(error) = &self.failed {
            return Err(error.clone());
        }
        // Bytes past the limit are never looked at, so the outcome does not depend on the reads.
        let allowed = self
            .limits
            .request_size_limit()
            .saturating_sub(self.received);
        let mut window = &input[..allowed.min(input.len() as u64) as usize];
        let before = window.len();
        let mut step = self.advance(&mut window);
        self.received += take(input, before - window.len()).len() as u64;
        if matches!(step, Ok(None)) && !input.is_empty() {
            step = self.limits.check_request_size(self.received + 1).and(step);
        }
        step.map_err(|error| self.fail(error))
    }

    /// Makes `error` the answer to every later step.
    pub(crate) fn fail(&mut self, error: Error) -> Error {
        self.failed.insert(error).clone()
    }

    /// No more input will come: steps with empty input then give the last events or the error.
    pub(crate) fn finish(&mut self) {
        self.payload.finish();
    }

    pub(crate) fn head(&self) -> &PartHead {
        &self.head
    }

    /// Takes the head of a part that has ended or was rejected.
    pub(crate) fn take_head(&mut self) -> PartHead {
        mem::replace(&mut self.head, PartHead::for_body(None, None))
    }

    pub(crate) fn bytes<'a>(&'a self, bytes: BytesAt<'a>) -> &'a [u8] {
        match bytes {
            BytesAt::Payload(location) => self.payload.bytes(location),
            BytesAt::Peeked(len) => &self.peeked[..len],
        }
    }

    pub(crate) fn received(&self) -> u64 {
        self.received
    }

    /// How many parts have begun.
    pub(crate) fn part_number(&self) -> usize {
        self.parts
    }

    pub(crate) fn preamble(&self) -> &[u8] {
        self.payload.parser().map_or(&[], Parser::preamble)
    }

    /// The length of an ordinary closing delimiter line with its line endings; 0 for other bodies.
    pub(crate) fn trailer_len(&self) -> usize {
        self.payload.parser().map_or(0, Parser::trailer_len)
    }

    /// Drops the rest of the open part, without an `End` or a `Rejected`.
    pub(crate) fn skip_file(&mut self) {
        self.state = match self.state {
            Reading::Announced { ended: true, .. } | Reading::Ending => Reading::Between,
            Reading::Announced { .. } | Reading::Open => Reading::Skipping,
            _ => return,
        };
    }

    /// How many bytes of earlier input may yet come out as the open file's.
    pub(crate) fn held(&self) -> usize {
        let carried = self.payload.parser().map_or(0, Parser::held);
        match self.state {
            Reading::Peeking(_) => self.peeked.len() + carried,
            Reading::Announced { peeked, .. } => peeked + carried,
            Reading::Open => carried,
            _ => 0,
        }
    }

    /// The heap bytes that it holds.
    pub(crate) fn memory(&self) -> usize {
        self.payload.memory() + self.head.memory() + self.peeked.capacity() + self.field.capacity()
    }

    /// Counts bytes of the open file that were spliced past the decoder, once nothing is held.
    pub(crate) fn pass(&mut self, bytes: u64) -> Result<(), Error> {
        self.received = self.received.saturating_add(bytes);
        self.limits.check_request_size(self.received)?;
        self.count(bytes)
    }

    fn advance<'i>(&mut self, input: &mut &'i [u8]) -> Result<Option<PartEvent<'i>>, Error> {
        loop {
            match self.state {
                Reading::Peeking(PartKind::File) if self.peek == 0 => {
                    if let Some(step) = self.announce(BytesAt::Peeked(0), 0, false)? {
                        return Ok(Some(step));
                    }
                    continue;
                }
                Reading::Peeking(_) => {}
                Reading::Announced { peeked, ended } => {
                    self.state = if ended {
                        Reading::Ending
                    } else {
                        Reading::Open
                    };
                    if peeked > 0 {
                        return self.deliver(BytesAt::Peeked(peeked)).map(Some);
                    }
                    continue;
                }
                Reading::Ending => return self.close(),
                Reading::Between | Reading::Open | Reading::Skipping => self.peeked = Vec::new(),
            }
            let whole = *input;
            let item = if self.unread == 0 {
                self.payload
                    .next(input, &mut self.head, &self.charsets, &self.limits)?
            } else {
                let len = self.unread.min(input.len());
                self.unread -= len;
                (len > 0).then(|| Item::Data(Location::Input(take(input, len))))
            };
            let Some(item) = item else {
                return Ok(None);
            };
            let step = match (item, &self.state) {
                (Item::Head(kind), _) => self.open(kind)?,
                (Item::Data(_), Reading::Skipping) => None,
                (Item::Data(location), Reading::Peeking(_)) => {
                    let step = self.peek_at(location)?;
                    *input = &whole[whole.len() - input.len() - self.unread..];
                    step
                }
                (Item::Data(location), _) => Some(self.deliver(BytesAt::Payload(location))?),
                (Item::End, _) => self.close()?,
            };
            if step.is_some() {
                return Ok(step);
            }
        }
    }

    fn open<'i>(&mut self, kind: PartKind) -> Result<Option<PartEvent<'i>>, Error> {
        self.part_size = 0;
        self.parts += 1;
        self.limits.check_parts(self.parts)?;
        if kind == PartKind::Field {
            self.state = Reading::Open;
            return self.begin_field();
        }
        if kind != PartKind::Nested {
            self.head.rename(&self.file_names);
            self.state = Reading::Peeking(kind);
        }
        Ok(None)
    }

    fn begin_field<'i>(&mut self) -> Result<Option<PartEvent<'i>>, Error> {
        if !self.names.admit(&self.head, &self.limits)? {
            self.skip_file();
            return Ok(None);
        }
        self.names_size += self.head.name().len() as u64;
        self.limits.check_fields_size("names", self.names_size)?;
        self.charset_label = (self.head.name() == "_charset_").then(Vec::new);
        Ok(Some(PartEvent::Begin(BytesAt::Peeked(0))))
    }

    fn may_be_field(&self) -> bool {
        matches!(self.state, Reading::Peeking(PartKind::FieldIfText))
    }

    /// Takes in more of a file's first bytes, and announces the file if they are enough.
    fn peek_at<'i>(&mut self, location: Location<'i>) -> Result<Option<PartEvent<'i>>, Error> {
        let earlier = self.peeked.len();
        let wanted = match self.may_be_field() {
            true => self.peek.max(SAMPLE_BYTES),
            false => self.peek,
        };
        let missing = wanted - earlier;
        match location {
            Location::Input(bytes) if bytes.len() >= missing => {
                self.unread = bytes.len();
                let first = if earlier == 0 {
                    BytesAt::Payload(Location::Input(&bytes[..missing]))
                } else {
                    self.peeked.extend(&bytes[..missing]);
                    BytesAt::Peeked(wanted)
                };
                self.announce(first, earlier, false)
            }
            _ => {
                self.peeked.extend(self.payload.bytes(location));
                if self.peeked.len() < wanted {
                    return Ok(None);
                }
                self.announce(BytesAt::Peeked(wanted), self.peeked.len(), false)
            }
        }
    }

    fn announce<'i>(
        &mut self,
        first: BytesAt<'i>,
        peeked: usize,
        ended: bool,
    ) -> Result<Option<PartEvent<'i>>, Error> {
        let is_field = self.may_be_field() && Sample::new(self.bytes(first)).is_only_text();
        self.state = Reading::Announced { peeked, ended };
        if is_field {
            self.head.become_field();
            return self.begin_field();
        }
        self.files += 1;
        self.limits.check_files(self.files)?;
        let verdict = match self.names.admit(&self.head, &self.limits) {
            Ok(true) => self.limits.check_type(&self.head, Some(self.bytes(first))),
            Ok(false) => {
                self.skip_file();
                return Ok(None);
            }
            Err(error) => Err(error),
        };
        match verdict {
            Ok(()) => Ok(Some(PartEvent::Begin(first))),
            Err(error) => self.reject(error).map(Some),
        }
    }

    fn deliver<'i>(&mut self, bytes: BytesAt<'i>) -> Result<PartEvent<'i>, Error> {
        if let Err(error) = self.count(self.bytes(bytes).len() as u64) {
            return self.reject(error);
        }
        if let Some(mut label) = self.charset_label.take() {
            let room = MAX_CHARSET_LABEL_BYTES - label.len();
            label.extend(self.bytes(bytes).iter().take(room));
            self.charset_label = Some(label);
        }
        Ok(PartEvent::Data(bytes))
    }

    fn count(&mut self, len: u64) -> Result<(), Error> {
        self.part_size = self.part_size.saturating_add(len);
        self.limits.check_part_size(&self.head, self.part_size)?;
        if self.head.is_file() {
            return Ok(());
        }
        self.values_size += len;
        self.limits.check_fields_size("values", self.values_size)
    }

    fn reject<'i>(&mut self, error: Error) -> Result<PartEvent<'i>, Error> {
        if self.limits.on_reject == OnReject::Fail || !self.head.is_file() {
            return Err(error);
        }
        self.skip_file();
        Ok(PartEvent::Rejected(error))
    }

    fn close<'i>(&mut self) -> Result<Option<PartEvent<'i>>, Error> {
        let peeked = self.peeked.len();
        let step = match self.state {
            Reading::Skipping => None,
            Reading::Peeking(PartKind::FileIfNotEmpty) if peeked == 0 => None,
            Reading::Peeking(_) => {
                return self.announce(BytesAt::Peeked(peeked), peeked, true);
            }
            _ => {
                if let Some(label) = self.charset_label.take() {
                    self.charsets.form = charset::declared(&label);
                }
                Some(PartEvent::End)
            }
        };
        self.state = Reading::Between;
        Ok(step)
    }
}
