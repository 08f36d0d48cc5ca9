//! The form rules, once for the server and every reader: limits, filters and skipping. No I/O.
//!
//! A file is announced only when enough of it has come to judge it. If the bytes that settle that
//! lie in the input, they are handed back to it unread, so that they still come out in place.

use std::mem;

use super::charset::{self, Charsets};
use super::head::{BodyKind, FileNames, PartHead, PartKind};
use super::limits::{Limits, OnReject};
use super::names::NameCounts;
use super::payload::{Item, Payload};
use super::types::signature::{SAMPLE_BYTES, Sample};
use crate::multipart::{ContentType, Error, Location, Parser, take};

/// No charset's label is longer.
const MAX_CHARSET_LABEL_BYTES: usize = 40;

/// What happened. Nothing here borrows the rules, so that callers can loop.
#[derive(Debug)]
pub(crate) enum PartEvent<'i> {
    /// A field or file begins: see [`Rules::head`]. [`Rules::bytes`] gives a file's preview.
    Begin(BytesAt<'i>),
    /// Never empty.
    Data(BytesAt<'i>),
    End,
    /// In place of `Begin` or `End` of a file that is skipped.
    Rejected(Error),
}

/// Bytes that [`Rules::bytes`] resolves, until the next step.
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
pub(crate) struct Rules {
    payload: Payload,
    limits: Limits,
    state: Reading,
    /// The latest part's.
    head: PartHead,
    pub(crate) file_names: FileNames,
    /// How many of a file's bytes are wanted before it begins.
    peek: usize,
    peeked: Vec<u8>,
    /// Bytes at the start of the input that the payload has already found to be the file's.
    unread: usize,
    /// The value so far of a `_charset_` field.
    charset_label: Option<Vec<u8>>,
    received: u64,
    part_size: u64,
    files: usize,
    names: NameCounts,
    names_size: u64,
    values_size: u64,
}

impl Rules {
    pub(crate) fn multipart(
        content_type: &[u8],
        limits: Limits,
        peek: usize,
    ) -> Result<Self, Error> {
        let parser = Parser::from_content_type(content_type)?;
        let content_type = ContentType::new(content_type);
        let charsets = Charsets::of_request(content_type, limits.default_charset);
        let body_kind = if content_type.is("multipart/form-data") {
            BodyKind::Form
        } else {
            BodyKind::Files { outer: None }
        };
        Ok(Self::new(
            Payload::multipart(parser, body_kind, charsets),
            limits,
            peek,
        ))
    }

    /// For a body whose `Content-Type` is not known.
    pub(crate) fn with_boundary(boundary: &[u8], limits: Limits) -> Result<Self, Error> {
        let charsets = Charsets::new(limits.default_charset);
        let payload = Payload::multipart(Parser::new(boundary)?, BodyKind::Unknown, charsets);
        Ok(Self::new(payload, limits, 0))
    }

    /// For a body that is one file.
    pub(crate) fn single(head: PartHead, limits: Limits, peek: usize) -> Self {
        let payload = Payload::Raw {
            finished: false,
            ended: false,
        };
        let state = Reading::Peeking(PartKind::File);
        Self {
            head,
            state,
            ..Self::new(payload, limits.on_reject(OnReject::Fail), peek)
        }
    }

    fn new(payload: Payload, limits: Limits, peek: usize) -> Self {
        Self {
            payload,
            peek: if limits.filters_files() {
                peek.max(SAMPLE_BYTES)
            } else {
                peek
            },
            limits,
            state: Reading::Between,
            head: PartHead::for_body(None, None),
            file_names: FileNames::AsSent,
            peeked: Vec::new(),
            unread: 0,
            charset_label: None,
            received: 0,
            part_size: 0,
            files: 0,
            names: NameCounts::default(),
            names_size: 0,
            values_size: 0,
        }
    }

    /// The next step, moving `input` past the bytes used. An error is final: ask for no more.
    #[inline(always)]
    pub(crate) fn next<'i>(
        &mut self,
        input: &mut &'i [u8],
    ) -> Result<Option<PartEvent<'i>>, Error> {
        // Bytes past the limit are never looked at, so the outcome does not depend on the reads.
        let allowed = self
            .limits
            .request_size_limit()
            .saturating_sub(self.received);
        let mut window = &input[..allowed.min(input.len() as u64) as usize];
        let before = window.len();
        let step = self.advance(&mut window);
        self.received += take(input, before - window.len()).len() as u64;
        if matches!(step, Ok(None)) && !input.is_empty() {
            self.limits.check_request_size(self.received + 1)?;
        }
        step
    }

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

    pub(crate) fn payload(&self) -> &Payload {
        &self.payload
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
        let carried = self.payload.framed().map_or(0, |body| body.parser.held());
        match self.state {
            Reading::Peeking(_) => self.peeked.len() + carried,
            Reading::Announced { peeked, .. } => peeked + carried,
            Reading::Open => carried,
            _ => 0,
        }
    }

    pub(crate) fn memory(&self) -> usize {
        let payload = self.payload.framed().map_or(0, |body| body.memory());
        payload + self.head.memory() + self.peeked.capacity()
    }

    /// Counts bytes of the open file that went past without being seen.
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
                self.payload.next(input, &mut self.head, &self.limits)?
            } else {
                let len = self.unread.min(input.len());
                self.unread -= len;
                (len > 0).then(|| Item::Data(Location::Input(take(input, len))))
            };
            let Some(item) = item else {
                return Ok(None);
            };
            let step = match (item, &self.state) {
                (Item::Head(role), _) => self.open(role)?,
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

    fn open<'i>(&mut self, role: PartKind) -> Result<Option<PartEvent<'i>>, Error> {
        self.part_size = 0;
        if role != PartKind::Field {
            self.head.rename(&self.file_names);
            self.state = Reading::Peeking(role);
            return Ok(None);
        }
        self.state = Reading::Open;
        self.begin_field()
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
                if let (Some(label), Payload::Multipart(body)) =
                    (self.charset_label.take(), &mut self.payload)
                {
                    body.charsets.form = charset::declared(&label);
                }
                Some(PartEvent::End)
            }
        };
        self.state = Reading::Between;
        Ok(step)
    }
}
