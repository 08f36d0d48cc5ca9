//! A request on its way out: a queue of framing bytes and references to contents.
//!
//! Blocks and chunks are laid out only a few ahead of the socket, so that memory does not depend
//! on the body's size.

use std::collections::VecDeque;
use std::ops::Range;

use bytes::{Buf, Bytes};

use crate::content::{Content, Extent};

/// How many spans are laid out ahead, and so how many one system call can take.
pub(super) const SPANS_AHEAD: usize = 64;

/// A stretch of a body.
pub(crate) enum Piece<'a> {
    Framing(Bytes),
    Payload(Content<'a>, Range<u64>),
}

impl Piece<'_> {
    fn len(&self) -> u64 {
        match self {
            Self::Framing(bytes) => bytes.len() as u64,
            Self::Payload(_, range) => range.end - range.start,
        }
    }
}

/// Bytes that one write can take as they lie. Never empty.
pub(super) enum Span<'a> {
    Bytes(Bytes),
    Extent(Extent<'a>),
}

impl Span<'_> {
    pub(super) fn len(&self) -> usize {
        match self {
            Self::Bytes(bytes) => bytes.len(),
            Self::Extent(extent) => extent.len,
        }
    }
}

pub(crate) struct Request<'a> {
    spans: VecDeque<Span<'a>>,
    pieces: VecDeque<Piece<'a>>,
    /// The size of chunks, until the last one has been laid out.
    chunk_bytes: Option<u64>,
    pub(super) head_len: u64,
    /// Without chunk framing.
    body_len: u64,
    /// Where to break the request off, counted from the start of its head.
    pub(super) abort_at: Option<u64>,
}

impl<'a> Request<'a> {
    /// `head` lacks its closing blank line.
    pub(crate) fn without_body(head: String) -> Self {
        let head = Bytes::from(head + "\r\n");
        Self {
            head_len: head.len() as u64,
            spans: [Span::Bytes(head)].into(),
            pieces: VecDeque::new(),
            chunk_bytes: None,
            body_len: 0,
            abort_at: None,
        }
    }

    /// `head` lacks the header that frames the body, and its closing blank line.
    pub(crate) fn new(head: String, mut body: Vec<Piece<'a>>, chunk_bytes: Option<u64>) -> Self {
        body.retain(|piece| piece.len() > 0);
        let body_len = body.iter().map(Piece::len).fold(0, u64::saturating_add);
        let head = match chunk_bytes {
            Some(_) => head + "Transfer-Encoding: chunked\r\n",
            None => head + &format!("Content-Length: {body_len}\r\n"),
        };
        Self {
            pieces: body.into(),
            chunk_bytes,
            body_len,
            ..Self::without_body(head)
        }
    }

    /// Has the request broken off after this share of its body, and always short of its end.
    pub(crate) fn abort_after(&mut self, share: f64) {
        let body_bytes = (self.body_len as f64 * share) as u64;
        self.abort_at = Some(self.head_len + body_bytes.saturating_add(1).min(self.body_len) - 1);
    }

    /// Head and body, without chunk framing.
    pub(super) fn len(&self) -> u64 {
        self.head_len.saturating_add(self.body_len)
    }

    pub(super) fn is_sent(&self) -> bool {
        self.spans.is_empty() && self.pieces.is_empty() && self.chunk_bytes.is_none()
    }

    /// The next bytes to send; empty only once all are sent.
    pub(super) fn spans(&mut self) -> &VecDeque<Span<'a>> {
        while self.spans.len() < SPANS_AHEAD {
            let Some(span) = self.next_span() else {
                if self.chunk_bytes.take().is_some() {
                    self.spans.push_back(Span::Bytes("0\r\n\r\n".into()));
                }
                break;
            };
            if self.chunk_bytes.is_some() {
                let size_line = Span::Bytes(format!("{:x}\r\n", span.len()).into());
                self.spans
                    .extend([size_line, span, Span::Bytes("\r\n".into())]);
            } else {
                self.spans.push_back(span);
            }
        }
        &self.spans
    }

    fn next_span(&mut self) -> Option<Span<'a>> {
        let piece = self.pieces.front_mut()?;
        let most = piece.len().min(self.chunk_bytes.unwrap_or(u64::MAX));
        let span = match piece {
            Piece::Framing(bytes) => Span::Bytes(bytes.split_to(most as usize)),
            Piece::Payload(content, range) => {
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

    /// Drops `count` bytes that have been sent.
    pub(super) fn advance(&mut self, mut count: usize) {
        while let Some(span) = self.spans.front_mut() {
            if count < span.len() {
                match span {
                    Span::Bytes(bytes) => bytes.advance(count),
                    Span::Extent(extent) => {
                        extent.offset += count as u64;
                        extent.len -= count;
                        extent.memory = extent.memory.map(|memory| &memory[count..]);
                    }
                }
                return;
            }
            count -= span.len();
            self.spans.pop_front();
        }
    }
}
