//! The framing state machine: preamble, then head and body for each part, then epilogue.
//!
//! Everything but a head is read by one scan for the next delimiter line. Bytes that may start one
//! at the end of an input wait in the carry, which later proves to be wholly a delimiter's start
//! or wholly data. The line ending that closes a head or a nested body may also open the next
//! delimiter, so it is put into the carry as a lead-in that never counts as data.
//!
//! Some cameras put no line ending between a part and the next delimiter, and give the part a
//! `Content-Length` instead. So a lead-in also goes in where that many bytes have passed. If no
//! delimiter follows there, the length is forgotten.

use super::{
    content_type::ContentType,
    delimiter::{Delimiter, Delimiters, LineKind, overpadded},
    error::{Error, ErrorKind},
    headers::{Headers, Location, PartHeadReader, take},
    margin::{self, Margin},
};

/// How much input is tried at a time to settle the carry.
const CARRY_STEP_BYTES: usize = 64;

/// What a [`Parser`] found. `'p` borrows from the parser and `'i` from the input.
#[derive(Debug)]
#[non_exhaustive]
pub enum Event<'p, 'i> {
    /// A part begins, with these headers.
    PartBegin(Headers<'p>),
    /// Bytes of the part, in place: the longest run that the input and the part's `Content-Length`
    /// allow. Never empty.
    Data(&'i [u8]),
    /// Bytes of the part from the end of an earlier input, where they looked like the start of a
    /// delimiter. Never empty.
    Buffered(&'p [u8]),
    /// The part is complete.
    PartEnd,
}

impl Event<'_, '_> {
    /// The part's next bytes, from either [`Data`](Self::Data) or [`Buffered`](Self::Buffered).
    /// A match that overlooks one of the two loses bytes.
    pub fn bytes(&self) -> Option<&[u8]> {
        match self {
            Self::Data(bytes) => Some(bytes),
            Self::Buffered(bytes) => Some(bytes),
            Self::PartBegin(_) | Self::PartEnd => None,
        }
    }
}

/// An [`Event`] that does not borrow the parser, so that a layer above can loop over them.
#[derive(Debug)]
pub(crate) enum Token<'i> {
    Head(Location<'i>),
    Data(Location<'i>),
    End,
}

#[derive(Debug)]
enum Section {
    Preamble,
    Head,
    Body,
    /// After the closing delimiter of a nested body, inside the part that held it.
    NestedEpilogue,
    Epilogue,
}

enum Scanned<'i> {
    Data(Location<'i>),
    Delimiter(Delimiter),
}

/// Splits a multipart body into parts, from slices of any size. It does no I/O.
///
/// It needs bounded memory and linear time on any input, and allocates nothing for a part's data.
/// It knows framing only: [`form`](crate::form) decodes names and text and applies limits.
///
/// ```
/// use forebay_engine::multipart::Parser;
///
/// let mut parser = Parser::from_content_type("multipart/mixed; boundary=B")?;
/// let mut pieces = ["--B\r\nContent-ID: <a>\r\n\r\nhel", "lo\r\n--B--"].into_iter();
/// let mut data = Vec::new();
/// loop {
///     let piece = pieces.next();
///     if piece.is_none() {
///         parser.finish();
///     }
///     let mut input = piece.unwrap_or_default().as_bytes();
///     while let Some(event) = parser.next_event(&mut input)? {
///         data.extend_from_slice(event.bytes().unwrap_or_default());
///     }
///     if piece.is_none() {
///         break;
///     }
/// }
/// assert_eq!(data, b"hello");
/// # Ok::<(), forebay_engine::multipart::Error>(())
/// ```
#[derive(Debug)]
pub struct Parser {
    state: Section,
    delimiters: Delimiters,
    head: PartHeadReader,
    carry: Vec<u8>,
    /// How many bytes at the carry's start are not data.
    lead_in: usize,
    /// The carry has been handed out as data, but for so many bytes at its end, and is kept for
    /// that borrow.
    released: Option<usize>,
    /// The bytes of the open part that its `Content-Length` still promises.
    promised: Option<usize>,
    /// The last event was `PartBegin`.
    at_part_start: bool,
    preamble: Vec<u8>,
    /// The preamble or epilogue being read.
    margin: Margin,
    finished: bool,
    failed: Option<Error>,
}

impl Parser {
    /// A parser for a body with this boundary, given without the delimiter's two leading dashes.
    ///
    /// Fails if the boundary is empty, is longer than 256 bytes or holds a control character.
    pub fn new(boundary: impl AsRef<[u8]>) -> Result<Self, Error> {
        let mut parser = Self {
            state: Section::Preamble,
            delimiters: Delimiters::new(boundary.as_ref())?,
            head: PartHeadReader::default(),
            carry: Vec::with_capacity(boundary.as_ref().len() + 8 + CARRY_STEP_BYTES),
            lead_in: 0,
            released: None,
            promised: None,
            at_part_start: false,
            preamble: Vec::new(),
            margin: Margin::default(),
            finished: false,
            failed: None,
        };
        parser.start_line(Section::Preamble);
        Ok(parser)
    }

    /// A parser for a body with this `Content-Type`, which must be `multipart/*` with a boundary.
    pub fn from_content_type(content_type: impl AsRef<[u8]>) -> Result<Self, Error> {
        Self::new(ContentType::new(content_type.as_ref()).boundary()?)
    }

    /// The next event, moving `input` past the bytes used. `None` means that `input` is used up.
    ///
    /// After an error, every call returns that error.
    pub fn next_event<'p, 'i: 'p>(
        &'p mut self,
        input: &mut &'i [u8],
    ) -> Result<Option<Event<'p, 'i>>, Error> {
        if let Some(error) = &self.failed {
            return Err(error.clone());
        }
        let token = self
            .step(input)
            .inspect_err(|error| self.failed = Some(error.clone()))?;
        Ok(token.map(|token| match token {
            Token::Head(location) => Event::PartBegin(self.headers(location)),
            Token::Data(Location::Input(bytes)) => Event::Data(bytes),
            Token::Data(Location::Buffer) => Event::Buffered(self.buffered()),
            Token::End => Event::PartEnd,
        }))
    }

    /// Says that no more input will come.
    ///
    /// Call [`next_event`](Self::next_event) with empty input afterwards until it returns `None`:
    /// only that shows the body to be complete.
    pub fn finish(&mut self) {
        self.finished = true;
    }

    /// Reads the part that has just begun as a multipart body of this `Content-Type`.
    ///
    /// The events of its parts follow in place of its data, and then its own `PartEnd`. Fails
    /// unless the last event was `PartBegin`, and beyond four levels of nesting.
    pub fn descend(&mut self, content_type: impl AsRef<[u8]>) -> Result<(), Error> {
        if !self.at_part_start {
            return Err(ErrorKind::InvalidSetting.error("descend must follow PartBegin directly"));
        }
        self.delimiters
            .push(&ContentType::new(content_type.as_ref()).boundary()?)?;
        self.leave_head();
        self.start_line(Section::Preamble);
        Ok(())
    }

    /// The text before the first delimiter line. It is complete once a part has begun.
    pub fn preamble(&self) -> &[u8] {
        &self.preamble
    }

    pub(crate) fn headers<'a>(&'a self, location: Location<'a>) -> Headers<'a> {
        Headers::new(match location {
            Location::Input(lines) => lines,
            Location::Buffer => self.head.buffer(),
        })
    }

    /// The bytes that `Token::Data(Location::Buffer)` stands for.
    pub(crate) fn buffered(&self) -> &[u8] {
        &self.carry[self.lead_in..self.carry.len() - self.released.unwrap_or(0)]
    }

    /// How many bytes of earlier input may yet prove to be the open part's data.
    pub(crate) fn held(&self) -> usize {
        match self.state {
            Section::Body => self.released.unwrap_or(self.buffered().len()),
            _ => 0,
        }
    }

    /// The length of the closing delimiter line with both its line endings.
    pub(crate) fn trailer_len(&self) -> usize {
        self.delimiters.boundary(0).len() + 4 + 2 * self.delimiters.ending().bytes().len()
    }

    pub(crate) fn memory(&self) -> usize {
        self.delimiters.memory()
            + self.head.memory()
            + self.carry.capacity()
            + self.preamble.capacity()
    }

    /// As `next_event`, but the caller must ask for no more after an error.
    pub(crate) fn step<'i>(&mut self, input: &mut &'i [u8]) -> Result<Option<Token<'i>>, Error> {
        if self.at_part_start {
            self.leave_head();
        }
        loop {
            match &self.state {
                Section::Epilogue => {
                    self.note_margin(Location::Input(take(input, input.len())))?;
                    return Ok(None);
                }
                Section::Head => {
                    let Some(location) = self.head.read(input, self.delimiters.ending())? else {
                        return self.starved();
                    };
                    self.start_line(Section::Body);
                    self.promised = self.declared_len(location).filter(|&len| len > 0);
                    self.at_part_start = true;
                    return Ok(Some(Token::Head(location)));
                }
                Section::Preamble | Section::Body | Section::NestedEpilogue => {}
            }
            let in_part = !matches!(self.state, Section::Preamble);
            match self.scan(input)? {
                None => return self.starved(),
                Some(Scanned::Data(location)) if matches!(self.state, Section::Body) => {
                    return Ok(Some(Token::Data(location)));
                }
                Some(Scanned::Data(location)) => self.note_margin(location)?,
                Some(Scanned::Delimiter(delimiter)) => {
                    self.cross(delimiter)?;
                    if in_part {
                        return Ok(Some(Token::End));
                    }
                }
            }
        }
    }

    fn declared_len(&self, head: Location<'_>) -> Option<usize> {
        if !self.head.checked.has_length {
            return None;
        }
        let value = self.headers(head).get("content-length")?;
        str::from_utf8(&value).ok()?.parse().ok()
    }

    fn leave_head(&mut self) {
        self.at_part_start = false;
        self.head = PartHeadReader::default();
    }

    /// The next run of data or delimiter line, or `None` if more input is needed to tell.
    fn scan<'i>(&mut self, input: &mut &'i [u8]) -> Result<Option<Scanned<'i>>, Error> {
        if let Some(kept) = self.released.take() {
            self.carry.drain(..self.carry.len() - kept);
            self.lead_in = 0;
        }
        if self.promised.take_if(|left| *left == 0).is_some() {
            self.lead_in_carry();
        }
        if !self.carry.is_empty() {
            match self.settle_carry(input) {
                LineKind::Undecided => return Ok(None),
                LineKind::Overpadded => return Err(overpadded()),
                LineKind::Delimiter(delimiter) => return Ok(Some(Scanned::Delimiter(delimiter))),
                LineKind::Data if self.buffered().is_empty() => self.clear_carry(),
                LineKind::Data => {
                    let len = self.buffered().len();
                    self.released = Some(len - self.count(len));
                    return Ok(Some(Scanned::Data(Location::Buffer)));
                }
            }
        }
        if input.is_empty() {
            return Ok(None);
        }
        match self.delimiters.classify(input, false) {
            LineKind::Data => {
                let len = match self.promised {
                    // A search that went further would be repeated for each such part.
                    Some(left) if left < input.len() => {
                        1 + self.delimiters.data_len(&input[1..left])
                    }
                    _ => self.delimiters.data_len(input),
                };
                let data = take(input, self.count(len));
                Ok(Some(Scanned::Data(Location::Input(data))))
            }
            LineKind::Delimiter(delimiter) => {
                take(input, delimiter.len);
                Ok(Some(Scanned::Delimiter(delimiter)))
            }
            LineKind::Overpadded => Err(overpadded()),
            LineKind::Undecided => {
                self.carry.extend(take(input, input.len()));
                self.scan(input)
            }
        }
    }

    /// How many of the next `len` bytes of data come before the part's declared end, if it has one.
    fn count(&mut self, len: usize) -> usize {
        let Some(left) = &mut self.promised else {
            return len;
        };
        let len = len.min(*left);
        *left -= len;
        len
    }

    /// Decides what the carry is, using up input only if that belongs to a delimiter or still may.
    fn settle_carry(&mut self, input: &mut &[u8]) -> LineKind {
        let held = self.carry.len();
        let mut steps = input.chunks(CARRY_STEP_BYTES);
        let line = loop {
            let Some(step) = steps.next() else {
                break self.delimiters.classify(&self.carry, self.finished);
            };
            self.carry.extend(step);
            match self.delimiters.classify(&self.carry, false) {
                LineKind::Undecided => {}
                line => break line,
            }
        };
        match line {
            LineKind::Undecided => *input = &input[input.len()..],
            LineKind::Delimiter(delimiter) => {
                take(input, delimiter.len - held);
                self.clear_carry();
            }
            LineKind::Data | LineKind::Overpadded => self.carry.truncate(held),
        }
        line
    }

    fn clear_carry(&mut self) {
        self.carry.clear();
        self.lead_in = 0;
        self.released = None;
    }

    /// Lets a delimiter start with the carry, as if a line had just ended.
    fn lead_in_carry(&mut self) {
        let ending = self.delimiters.ending().bytes();
        self.carry.extend(ending);
        self.carry.rotate_right(ending.len());
        self.lead_in = ending.len();
    }

    /// Enters `state` at the start of a line, where a delimiter needs no line ending of its own.
    fn start_line(&mut self, state: Section) {
        self.state = state;
        self.clear_carry();
        self.lead_in_carry();
        self.promised = None;
        self.margin = Margin::default();
    }

    fn in_outer_preamble(&self) -> bool {
        matches!(self.state, Section::Preamble) && self.delimiters.depth() == 0
    }

    /// Moves to the state that follows a delimiter line.
    fn cross(&mut self, delimiter: Delimiter) -> Result<(), Error> {
        let depth = self.delimiters.depth();
        let ending = delimiter.ending.unwrap_or(self.delimiters.ending());
        if self.in_outer_preamble() {
            self.delimiters.set_ending(ending);
            self.preamble.pop_if(|last| *last == b'\r');
        } else if ending != self.delimiters.ending() {
            return Err(self.delimiters.ending().mixed("a later delimiter line"));
        }
        if delimiter.depth < depth {
            return Err(ErrorKind::MalformedMultipart.error(format!(
                "a nested multipart part ends without its closing delimiter {}",
                self.delimiters.shown("--")
            )));
        }
        if !delimiter.closing {
            self.state = Section::Head;
        } else if matches!(self.state, Section::Preamble) && self.margin.has_text() {
            return Err(ErrorKind::MalformedMultipart.error(format!(
                "text is followed by the closing delimiter but by no part: no line is {}",
                self.delimiters.shown("")
            )));
        } else if depth > 0 {
            self.delimiters.pop();
            self.start_line(Section::NestedEpilogue);
        } else {
            self.start_line(Section::Epilogue);
        }
        Ok(())
    }

    fn note_margin(&mut self, location: Location<'_>) -> Result<(), Error> {
        let bytes = match location {
            Location::Input(bytes) => bytes,
            Location::Buffer => &self.carry[self.lead_in..],
        };
        if !self.margin.grow(bytes) {
            return Err(match self.state {
                Section::Preamble => margin::preamble_too_large(&self.delimiters.shown("")),
                _ => margin::epilogue_too_large(),
            });
        }
        if self.in_outer_preamble() {
            self.preamble.extend(bytes);
        }
        Ok(())
    }

    /// What running out of input before the closing delimiter means.
    fn starved<T>(&self) -> Result<Option<T>, Error> {
        if !self.finished || (self.in_outer_preamble() && self.margin.is_empty()) {
            return Ok(None);
        }
        Err(ErrorKind::IncompleteMultipart.error(if self.in_outer_preamble() {
            format!(
                "the body has no delimiter line {}: does it use the boundary in Content-Type?",
                self.delimiters.shown("")
            )
        } else {
            format!(
                "the body ends without the closing delimiter {}: it is cut short, or has mixed line endings",
                self.delimiters.shown("--")
            )
        }))
    }
}
