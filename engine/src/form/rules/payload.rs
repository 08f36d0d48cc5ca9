//! A body as a flat run of parts: nested bodies opened, heads decoded, transfer encodings undone.
//!
//! It counts parts but judges nothing else; `rules` does. A raw body is one part with no framing.

use super::{
    charset::Charsets,
    head::{BodyKind, PartHead, PartKind},
    limits::Limits,
    transfer::Transfer,
};
use crate::multipart::{Error, ErrorKind, Location, Parser, Token, take};

/// How much encoded input is decoded at a time, which bounds the buffer for its output.
const ENCODED_STEP_BYTES: usize = 16 * 1024;

pub(super) enum Item<'i> {
    /// Its head has been put where the caller said.
    Head(PartKind),
    /// Never empty. Bytes in the input are the last that were taken from it.
    Data(Location<'i>),
    End,
}

#[derive(Debug)]
pub(crate) enum Payload {
    Multipart(Box<Multipart>),
    Raw { finished: bool, ended: bool },
}

#[derive(Debug)]
pub(crate) struct Multipart {
    pub(crate) parser: Parser,
    pub(super) charsets: Charsets,
    body_kind: BodyKind<'static>,
    /// The name of each part whose nested body is being read, outermost first.
    outer_names: Vec<String>,
    in_leaf: bool,
    transfer: Option<Transfer>,
    decoded: Vec<u8>,
    parts: usize,
}

impl Payload {
    pub(super) fn multipart(
        parser: Parser,
        body_kind: BodyKind<'static>,
        charsets: Charsets,
    ) -> Self {
        Self::Multipart(Box::new(Multipart {
            parser,
            charsets,
            body_kind,
            outer_names: Vec::new(),
            in_leaf: false,
            transfer: None,
            decoded: Vec::new(),
            parts: 0,
        }))
    }

    pub(super) fn next<'i>(
        &mut self,
        input: &mut &'i [u8],
        head: &mut PartHead,
        limits: &Limits,
    ) -> Result<Option<Item<'i>>, Error> {
        match self {
            Self::Multipart(body) => body.next(input, head, limits),
            Self::Raw { .. } if !input.is_empty() => {
                Ok(Some(Item::Data(Location::Input(take(input, input.len())))))
            }
            Self::Raw {
                finished: true,
                ended: ended @ false,
            } => {
                *ended = true;
                Ok(Some(Item::End))
            }
            Self::Raw { .. } => Ok(None),
        }
    }

    pub(super) fn finish(&mut self) {
        match self {
            Self::Multipart(body) => body.parser.finish(),
            Self::Raw { finished, .. } => *finished = true,
        }
    }

    pub(super) fn bytes<'a>(&'a self, location: Location<'a>) -> &'a [u8] {
        match (location, self) {
            (Location::Input(bytes), _) => bytes,
            (_, Self::Multipart(body)) if body.transfer.is_some() => &body.decoded,
            (_, Self::Multipart(body)) => body.parser.buffered(),
            (_, Self::Raw { .. }) => &[],
        }
    }

    pub(crate) fn framed(&self) -> Option<&Multipart> {
        match self {
            Self::Multipart(body) => Some(body),
            Self::Raw { .. } => None,
        }
    }

    pub(crate) fn part_number(&self) -> usize {
        self.framed().map_or(1, |body| body.parts)
    }
}

impl Multipart {
    pub(super) fn memory(&self) -> usize {
        let names: usize = self.outer_names.iter().map(String::capacity).sum();
        size_of::<Self>() + self.parser.memory() + self.decoded.capacity() + names
    }

    fn next<'i>(
        &mut self,
        input: &mut &'i [u8],
        head: &mut PartHead,
        limits: &Limits,
    ) -> Result<Option<Item<'i>>, Error> {
        loop {
            let step = if self.transfer.is_some() {
                ENCODED_STEP_BYTES
            } else {
                usize::MAX
            };
            let mut window = &input[..step.min(input.len())];
            let before = window.len();
            let token = self.parser.step(&mut window)?;
            take(input, before - window.len());
            match token {
                None if input.is_empty() => return Ok(None),
                None => {}
                Some(Token::Head(location)) => {
                    self.parts += 1;
                    limits.check_parts(self.parts)?;
                    let role = self.open(location, head)?;
                    self.in_leaf = role != PartKind::Nested;
                    if self.in_leaf {
                        return Ok(Some(Item::Head(role)));
                    }
                }
                Some(Token::Data(location)) => {
                    let Some(transfer) = &mut self.transfer else {
                        return Ok(Some(Item::Data(location)));
                    };
                    let encoded = match location {
                        Location::Input(bytes) => bytes,
                        Location::Buffer => self.parser.buffered(),
                    };
                    self.decoded.clear();
                    transfer.decode(encoded, &mut self.decoded)?;
                    if !self.decoded.is_empty() {
                        return Ok(Some(Item::Data(Location::Buffer)));
                    }
                }
                Some(Token::End) if self.in_leaf => {
                    self.in_leaf = false;
                    self.decoded = Vec::new();
                    self.transfer
                        .take()
                        .map_or(Ok(()), |transfer| transfer.finish())?;
                    return Ok(Some(Item::End));
                }
                Some(Token::End) => drop(self.outer_names.pop()),
            }
        }
    }

    /// Reads a part's head into `head`, and enters its body if that is a nested one.
    fn open(&mut self, location: Location<'_>, head: &mut PartHead) -> Result<PartKind, Error> {
        let body_kind = match self.outer_names.last() {
            Some(outer) => BodyKind::Files { outer: Some(outer) },
            None => self.body_kind,
        };
        let headers = self.parser.headers(location);
        if matches!(body_kind, BodyKind::Form)
            && head.reuse_for_plain_field(&headers, self.charsets)
        {
            return Ok(PartKind::Field);
        }
        let role;
        (*head, role, self.transfer) = PartHead::parse(headers, body_kind, self.charsets)?;
        if role == PartKind::Nested {
            if self.transfer.is_some() {
                return Err(ErrorKind::InvalidTransferEncoding
                    .error("a nested multipart part cannot itself be base64 or quoted-printable"));
            }
            self.parser
                .descend(head.content_type().unwrap_or_default())?;
            self.outer_names.push(head.name().to_owned());
        }
        Ok(role)
    }
}
