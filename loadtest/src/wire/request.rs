//! A request, before any version of HTTP has framed it.

use std::borrow::Cow;
use std::collections::VecDeque;
use std::ops::Range;

use bytes::Bytes;
use http::Method;

use super::span::Span;
use crate::content::Content;

pub(crate) struct Head<'a> {
    pub(crate) method: Method,
    /// With its query.
    pub(crate) path: String,
    /// In order and as spelled, `Host` among them, but none that frames the body.
    pub(crate) headers: Vec<(&'a str, Cow<'a, str>)>,
}

/// A stretch of a body.
pub(crate) enum BodySection {
    Framing(Bytes),
    Payload(Content<'static>, Range<u64>),
}

impl BodySection {
    fn len(&self) -> u64 {
        match self {
            Self::Framing(bytes) => bytes.len() as u64,
            Self::Payload(_, range) => range.end - range.start,
        }
    }
}

/// How the server learns where a body ends.
#[derive(Clone, Copy)]
pub(super) enum Framing {
    NoBody,
    Length,
    Chunks { most_bytes: u64 },
}

pub(super) struct Body {
    /// What has yet to be taken; none is empty.
    pieces: VecDeque<BodySection>,
    /// Of the whole body, without chunk framing.
    pub(super) len: u64,
    pub(super) framing: Framing,
}

impl Body {
    pub(super) fn is_taken(&self) -> bool {
        self.pieces.is_empty()
    }

    /// Takes the next bytes: at most a chunk, and at most `most`, which is not zero.
    pub(super) fn next_span(&mut self, most: u64) -> Option<Span<'static>> {
        let piece = self.pieces.front_mut()?;
        let mut most = piece.len().min(most);
        if let Framing::Chunks { most_bytes } = self.framing {
            most = most.min(most_bytes);
        }
        let span = match piece {
            BodySection::Framing(bytes) => Span::Bytes(bytes.split_to(most as usize)),
            BodySection::Payload(content, range) => {
                let extent = content.extent(range.start, most);
                range.start += extent.len as u64;
                Span::Extent(extent)
            }
        };
        if piece.len() == 0 {
            self.pieces.pop_front();
        }
        Some(span)
    }
}

pub(crate) struct Request<'a> {
    pub(crate) head: Head<'a>,
    pub(super) body: Body,
    /// How many bytes of the request to send beyond its head, if it is to be broken off.
    pub(super) abort_at: Option<u64>,
}

impl<'a> Request<'a> {
    pub(crate) fn without_body(head: Head<'a>) -> Self {
        let mut request = Self::new(head, Vec::new(), None);
        request.body.framing = Framing::NoBody;
        request
    }

    pub(crate) fn new(
        head: Head<'a>,
        mut pieces: Vec<BodySection>,
        chunk_bytes: Option<u64>,
    ) -> Self {
        pieces.retain(|piece| piece.len() > 0);
        let body = Body {
            len: pieces
                .iter()
                .map(BodySection::len)
                .fold(0, u64::saturating_add),
            pieces: pieces.into(),
            framing: chunk_bytes
                .map_or(Framing::Length, |most_bytes| Framing::Chunks { most_bytes }),
        };
        Self {
            head,
            body,
            abort_at: None,
        }
    }

    /// Has the request broken off after this share of its body, and always short of its end.
    pub(crate) fn abort_after(&mut self, share: f64) {
        let body_bytes = (self.body.len as f64 * share) as u64;
        self.abort_at = Some(body_bytes.min(self.body.len.saturating_sub(1)));
    }
}
