//! A body as a flat run of parts: nested bodies opened, heads decoded, transfer encodings undone.
//!
//! It judges nothing; the decoder does. A raw body is one part with no framing.

use super::charset::Charsets;
use super::head::{BodyKind, PartHead, PartKind};
use super::limits::Limits;
use super::transfer::{ENCODED_STEP_BYTES, Transfer};
use super::urlencoded::{PairItem, Pairs};
use crate::multipart::{Error, ErrorKind, Location, Parser, Token, take};

pub(super) enum Item<'i> {
    /// The part's head has been put where the caller said.
    Head(PartKind),
    /// Never empty. Bytes in the input are the last that were taken from it.
    Data(Location<'i>),
    End,
}

#[derive(Debug)]
pub(super) enum Payload {
    Multipart(Box<MultipartBody>),
    Urlencoded(Box<Pairs>),
    Raw { finished: bool, ended: bool },
}

#[derive(Debug)]
pub(super) struct MultipartBody {
    parser: Parser,
    body_kind: BodyKind<'static>,
    /// The name of each part whose nested body is being read, outermost first.
    outer_names: Vec<String>,
    in_leaf: bool,
    transfer: Option<Transfer>,
    decoded: Vec<u8>,
}

impl Payload {
    pub(super) fn multipart(parser: Parser, body_kind: BodyKind<'static>) -> Self {
        Self::Multipart(Box::new(MultipartBody {
            parser,
            body_kind,
            outer_names: Vec::new(),
            in_leaf: false,
            transfer: None,
            decoded: Vec::new(),
        }))
    }

    pub(super) fn next<'i>(
        &mut self,
        input: &mut &'i [u8],
        head: &mut PartHead,
        charsets: &Charsets,
        limits: &Limits,
    ) -> Result<Option<Item<'i>>, Error> {
        match self {
            Self::Multipart(body) => body.next(input, head, charsets),
            Self::Urlencoded(pairs) => Ok(pairs.next(input, limits)?.map(|item| match item {
                PairItem::Name(name) => {
                    *head = PartHead::for_field(charsets.header(&name).into_owned(), *charsets);
                    Item::Head(PartKind::Field)
                }
                PairItem::Value => Item::Data(Location::Buffer),
                PairItem::End => Item::End,
            })),
            Self::Raw { .. } if !input.is_empty() => {
                Ok(Some(Item::Data(Location::Input(take(input, input.len())))))
            }
            Self::Raw { finished, ended } => {
                Ok((*finished && !std::mem::replace(ended, true)).then_some(Item::End))
            }
        }
    }

    pub(super) fn finish(&mut self) {
        match self {
            Self::Multipart(body) => body.parser.finish(),
            Self::Urlencoded(pairs) => pairs.finished = true,
            Self::Raw { finished, .. } => *finished = true,
        }
    }

    pub(super) fn bytes<'a>(&'a self, location: Location<'a>) -> &'a [u8] {
        match (location, self) {
            (Location::Input(bytes), _) => bytes,
            (_, Self::Multipart(body)) if body.transfer.is_some() => &body.decoded,
            (_, Self::Multipart(body)) => body.parser.buffered(),
            (_, Self::Urlencoded(pairs)) => &pairs.decoded,
            (_, Self::Raw { .. }) => &[],
        }
    }

    pub(super) fn parser(&self) -> Option<&Parser> {
        match self {
            Self::Multipart(body) => Some(&body.parser),
            _ => None,
        }
    }

    pub(super) fn memory(&self) -> usize {
        match self {
            Self::Multipart(body) => {
                let names: usize = body.outer_names.iter().map(String::capacity).sum();
                size_of::<MultipartBody>() + body.parser.memory() + body.decoded.capacity() + names
            }
            Self::Urlencoded(pairs) => pairs.encoded.capacity() + pairs.decoded.capacity(),
            Self::Raw { .. } => 0,
        }
    }
}

impl MultipartBody {
    fn next<'i>(
        &mut self,
        input: &mut &'i [u8],
        head: &mut PartHead,
        charsets: &Charsets,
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
                    let kind = self.open(location, head, *charsets)?;
                    self.in_leaf = kind != PartKind::Nested;
                    return Ok(Some(Item::Head(kind)));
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
    fn open(
        &mut self,
        location: Location<'_>,
        head: &mut PartHead,
        charsets: Charsets,
    ) -> Result<PartKind, Error> {
        let body_kind = match self.outer_names.last() {
            Some(outer) => BodyKind::Files { outer: Some(outer) },
            None => self.body_kind,
        };
        let headers = self.parser.headers(location);
        if matches!(body_kind, BodyKind::Form) && head.reuse_for_plain_field(&headers, charsets) {
            return Ok(PartKind::Field);
        }
        let kind;
        (*head, kind, self.transfer) = PartHead::parse(headers, body_kind, charsets)?;
        if kind == PartKind::Nested {
            if self.transfer.is_some() {
                return Err(ErrorKind::InvalidTransferEncoding
                    .error("a nested multipart part cannot itself be base64 or quoted-printable"));
            }
            self.parser
                .descend(head.content_type().unwrap_or_default())?;
            self.outer_names.push(head.name().to_owned());
        }
        Ok(kind)
    }
}
