//! What h2 takes for its socket. It does no I/O: the connection puts in chunks and takes out bytes.
//!
//! A read never goes past the end of a frame. h2 asks for more only when it has dealt with all that
//! it has, so a stream is known to it before any of its payload is noted here. Reads pause after each
//! request's head, since h2 forgets the streams that it has not handed over when the connection ends.

use std::cell::RefCell;
use std::io::{self, IoSlice};
use std::pin::Pin;
use std::rc::Rc;
use std::task::{Context, Poll};

use tokio::io::{AsyncRead, AsyncWrite, ReadBuf};
use tokio::time::Instant;

use super::inbox::{Chunk, Run};
use super::shared::Shared;
use crate::http::{FrameHead, FrameKind, FrameScanner, HEAD_LEN, Segment};

/// h2 has to wait once so much is waiting to be sent.
const MAX_OUTPUT: usize = 128 << 10;

/// What h2 has been shown, in order.
pub(super) enum Event {
    Payload(u32, Run),
    /// The last byte of a frame.
    Frame(FrameHead),
}

pub(super) struct Buffers {
    scanner: FrameScanner,
    /// The chunk that h2 has not seen all of, and how much it has.
    input: Option<(Rc<Chunk>, usize)>,
    /// The bytes at the end of a frame's head that h2 has yet to see. It sees none until the
    /// head is whole, since only then is it known whether the frame is left out.
    unshown: usize,
    /// The highest stream that the client has opened.
    last_stream: u32,
    /// Whether h2 gets nothing more until the session has taken a request from it.
    pub(super) is_paused: bool,
    /// The last frame to begin.
    pub(super) frame: Option<FrameHead>,
    /// When a request's head began that has not ended, and its bytes so far.
    pub(super) open_head: Option<(Instant, usize)>,
    pub(super) events: Vec<Event>,
    pub(super) is_flooded: bool,
    pub(super) output: Vec<u8>,
    shared: Rc<Shared>,
}

impl Buffers {
    pub(super) fn new(shared: &Rc<Shared>) -> Rc<RefCell<Self>> {
        Rc::new(RefCell::new(Self {
            scanner: FrameScanner::new(),
            input: None,
            unshown: 0,
            last_stream: 0,
            is_paused: false,
            frame: None,
            open_head: None,
            events: Vec::new(),
            is_flooded: false,
            output: Vec::new(),
            shared: Rc::clone(shared),
        }))
    }

    pub(super) fn has_input(&self) -> bool {
        self.input.is_some()
    }

    /// The last one must have been used up.
    pub(super) fn put_input(&mut self, chunk: Rc<Chunk>) {
        self.input = (!chunk.bytes().is_empty()).then_some((chunk, 0));
    }

    /// Shows h2 the next bytes. False if there are none.
    fn show(&mut self, out: &mut ReadBuf<'_>) -> bool {
        let room = out.remaining();
        while out.remaining() == room && !self.is_flooded {
            if self.unshown > 0 {
                let head = &self.scanner.head()[HEAD_LEN - self.unshown..];
                let len = head.len().min(room);
                out.put_slice(&head[..len]);
                self.unshown -= len;
            } else if let Some((chunk, start)) = self.input.take_if(|_| !self.is_paused) {
                self.scan(&chunk, start, out);
            } else {
                break;
            }
        }
        out.remaining() < room
    }

    /// Deals with the segment that begins at `start`.
    fn scan(&mut self, chunk: &Rc<Chunk>, start: usize, out: &mut ReadBuf<'_>) {
        let rest = &chunk.bytes()[start..];
        let (segment, len) = self.scanner.next(&rest[..rest.len().min(out.remaining())]);
        match segment {
            Segment::PartOfHead => {}
            Segment::Head(frame) => self.begin(frame),
            Segment::Payload(stream) => {
                out.initialize_unfilled_to(len);
                out.advance(len);
                let run = Run(Rc::clone(chunk), start..start + len);
                self.events.push(Event::Payload(stream, run));
            }
            Segment::Other => out.put_slice(&rest[..len]),
        }
        if !self.scanner.is_within_frame() {
            self.end_frame();
        }
        self.input = (len < rest.len()).then(|| (Rc::clone(chunk), start + len));
    }

    fn begin(&mut self, frame: FrameHead) {
        self.is_flooded = !self.shared.allowance.borrow_mut().take(frame);
        if let FrameKind::Headers { .. } | FrameKind::Continuation { .. } = frame.kind {
            self.open_head.get_or_insert_with(|| (Instant::now(), 0)).1 += frame.len;
            self.last_stream = self.last_stream.max(frame.stream);
        }
        if !self.has_no_effect(frame) {
            (self.frame, self.unshown) = (Some(frame), HEAD_LEN);
        }
    }

    /// h2 ends a connection at its hundredth empty DATA frame, however long it has lived. Such a frame
    /// changes neither a stream nor a window, so only the allowance needs to know of it.
    fn has_no_effect(&self, frame: FrameHead) -> bool {
        let was_opened = frame.stream % 2 == 1 && frame.stream <= self.last_stream;
        let is_empty = frame.kind == FrameKind::Data { is_last: false } && frame.len == 0;
        is_empty && was_opened && self.open_head.is_none()
    }

    fn end_frame(&mut self) {
        if let Some(frame) = self.frame.take() {
            if let FrameKind::Headers { is_last: true }
            | FrameKind::Continuation { is_last: true } = frame.kind
            {
                (self.open_head, self.is_paused) = (None, true);
            }
            self.events.push(Event::Frame(frame));
        }
    }
}

/// It wakes nobody: the connection polls h2 again whenever it has changed the buffers.
pub(super) struct Wire(pub(super) Rc<RefCell<Buffers>>);

impl AsyncRead for Wire {
    fn poll_read(
        self: Pin<&mut Self>,
        _: &mut Context<'_>,
        out: &mut ReadBuf<'_>,
    ) -> Poll<io::Result<()>> {
        match out.remaining() == 0 || self.0.borrow_mut().show(out) {
            true => Poll::Ready(Ok(())),
            false => Poll::Pending,
        }
    }
}

impl AsyncWrite for Wire {
    fn poll_write(
        self: Pin<&mut Self>,
        context: &mut Context<'_>,
        bytes: &[u8],
    ) -> Poll<io::Result<usize>> {
        self.poll_write_vectored(context, &[IoSlice::new(bytes)])
    }

    fn poll_write_vectored(
        self: Pin<&mut Self>,
        _: &mut Context<'_>,
        parts: &[IoSlice<'_>],
    ) -> Poll<io::Result<usize>> {
        let output = &mut self.0.borrow_mut().output;
        let before = output.len();
        if before >= MAX_OUTPUT {
            return Poll::Pending;
        }
        parts.iter().for_each(|part| output.extend_from_slice(part));
        Poll::Ready(Ok(output.len() - before))
    }

    fn is_write_vectored(&self) -> bool {
        true
    }

    fn poll_flush(self: Pin<&mut Self>, _: &mut Context<'_>) -> Poll<io::Result<()>> {
        Poll::Ready(Ok(()))
    }

    fn poll_shutdown(self: Pin<&mut Self>, _: &mut Context<'_>) -> Poll<io::Result<()>> {
        Poll::Ready(Ok(()))
    }
}
