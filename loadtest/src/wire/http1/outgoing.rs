//! A request on its way out: a queue of framing bytes and references to contents.
//!
//! Blocks and chunks are laid out only a few ahead of the socket, so that memory does not depend
//! on the body's size.

use std::collections::VecDeque;

use crate::wire::request::{Body, Framing, Head, Request};
use crate::wire::span::{self, SPANS_AHEAD, Span};

pub(super) struct Outgoing {
    spans: VecDeque<Span<'static>>,
    body: Body,
    /// Until the last chunk has been laid out.
    is_chunking: bool,
    pub(super) head_len: u64,
    /// Where to break the request off, counted from the start of its head.
    pub(super) abort_at: Option<u64>,
}

fn head_text(head: &Head, body: &Body) -> String {
    let mut text = String::with_capacity(512);
    text.extend([head.method.as_str(), " ", &head.path, " HTTP/1.1\r\n"]);
    for (name, value) in &head.headers {
        text.extend([name, ": ", value, "\r\n"]);
    }
    match body.framing {
        Framing::NoBody => {}
        Framing::Length => text.extend(["Content-Length: ", &body.len.to_string(), "\r\n"]),
        Framing::Chunks { .. } => text.push_str("Transfer-Encoding: chunked\r\n"),
    }
    text + "\r\n"
}

impl Outgoing {
    pub(super) fn new(request: Request) -> Self {
        let Request {
            head,
            body,
            abort_at,
        } = request;
        let head = head_text(&head, &body);
        let head_len = head.len() as u64;
        Self {
            spans: [Span::Bytes(head.into())].into(),
            is_chunking: matches!(body.framing, Framing::Chunks { .. }),
            head_len,
            // Without a body, only the head can be cut short.
            abort_at: abort_at.map(|at| head_len + at - u64::from(body.len == 0)),
            body,
        }
    }

    /// Head and body, without chunk framing.
    pub(super) fn len(&self) -> u64 {
        self.head_len.saturating_add(self.body.len)
    }

    pub(super) fn is_sent(&self) -> bool {
        self.spans.is_empty() && self.body.is_taken() && !self.is_chunking
    }

    /// The next bytes to send; empty only once all are sent.
    pub(super) fn spans(&mut self) -> &VecDeque<Span<'static>> {
        while self.spans.len() < SPANS_AHEAD {
            let Some(span) = self.body.next_span(u64::MAX) else {
                if std::mem::take(&mut self.is_chunking) {
                    self.spans.push_back(Span::Bytes("0\r\n\r\n".into()));
                }
                break;
            };
            if self.is_chunking {
                let size_line = Span::Bytes(format!("{:x}\r\n", span.len()).into());
                self.spans
                    .extend([size_line, span, Span::Bytes("\r\n".into())]);
            } else {
                self.spans.push_back(span);
            }
        }
        &self.spans
    }

    /// Drops `count` bytes that have been sent.
    pub(super) fn advance(&mut self, count: usize) {
        span::advance(&mut self.spans, count);
    }
}
