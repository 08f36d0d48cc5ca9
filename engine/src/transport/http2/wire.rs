//! What h2 takes for its socket. It does no I/O: the connection puts bytes in and takes bytes out.
//!
//! It reads each frame's head first, to hold the client to its allowance and to time a request's
//! head. Input pauses wherever a request's head or body ends: h2 forgets the streams that it has not
//! handed over when the connection ends, and does not say in which order bodies ended.

use std::cell::RefCell;
use std::io::{self, Cursor, IoSlice};
use std::pin::Pin;
use std::rc::Rc;
use std::task::{Context, Poll};

use bytes::{Buf, BufMut, BytesMut};
use tokio::io::{AsyncRead, AsyncWrite, ReadBuf};
use tokio::time::Instant;

use super::shared::SharedState;
use crate::http::{FrameHead, FrameKind, PREFACE};
use crate::io::Block;

/// h2 has to wait once so much is waiting to be sent.
const MAX_OUTPUT: usize = 128 << 10;

pub(super) struct Buffers {
    /// The last read's bytes, until h2 has had all of them.
    pub(super) input: Option<Cursor<Block>>,
    /// A frame's head. h2 gets it only when it is whole, since the frame may be left out.
    head: BytesMut,
    /// The bytes of the current frame, with its head, that h2 has yet to get.
    left: usize,
    /// The frame that h2 has had a part of, and those that it has had whole.
    pub(super) frame: Option<FrameHead>,
    pub(super) whole_frames: Vec<FrameHead>,
    /// The highest stream that the client has opened.
    last_stream: u32,
    pub(super) is_paused: bool,
    /// When a request's head began that has not ended, and its bytes so far.
    pub(super) open_head: Option<(Instant, usize)>,
    pub(super) is_flooded: bool,
    pub(super) output: Vec<u8>,
    shared: Rc<SharedState>,
}

impl Buffers {
    /// `first` begins with the preface.
    pub(super) fn new(shared: &Rc<SharedState>, first: Block) -> Rc<RefCell<Self>> {
        Rc::new(RefCell::new(Self {
            input: Some(Cursor::new(first)),
            head: BytesMut::new(),
            left: PREFACE.len(),
            frame: None,
            whole_frames: Vec::new(),
            last_stream: 0,
            is_paused: false,
            open_head: None,
            is_flooded: false,
            output: Vec::new(),
            shared: Rc::clone(shared),
        }))
    }

    /// Gives h2 some of the current frame, or of the next.
    fn give(&mut self, out: &mut ReadBuf<'_>) {
        let Some(mut input) = self.input.take_if(|_| !self.is_paused) else {
            return;
        };
        while self.left == 0 && input.has_remaining() && !self.is_flooded {
            let missing = FrameHead::LEN - self.head.len();
            self.head.put((&mut input).take(missing));
            if let Some(&head) = self.head.first_chunk() {
                self.begin_frame(FrameHead::parse(head));
            }
        }
        let bytes = (&mut self.head).chain(&mut input);
        let len = self.left.min(bytes.remaining()).min(out.remaining());
        out.put(bytes.take(len));
        self.left -= len;
        if let Some(frame) = self.frame.take_if(|_| self.left == 0) {
            self.end_frame(frame);
        }
        let has_more = input.has_remaining() || (self.left > 0 && !self.head.is_empty());
        self.input = has_more.then_some(input);
    }

    fn begin_frame(&mut self, frame: FrameHead) {
        self.is_flooded = !self.shared.allowance.borrow_mut().take(frame);
        if let FrameKind::Headers { .. } | FrameKind::Continuation { .. } = frame.kind {
            self.open_head.get_or_insert_with(|| (Instant::now(), 0)).1 += frame.len;
            self.last_stream = self.last_stream.max(frame.stream);
        }
        match self.is_flooded || self.has_no_effect(frame) {
            true => self.head.clear(),
            false => (self.frame, self.left) = (Some(frame), FrameHead::LEN + frame.len),
        }
    }

    /// h2 ends a connection at its hundredth empty DATA frame, however long it has lived. Such a frame
    /// changes neither a stream nor a window, so only the allowance needs to know of it.
    fn has_no_effect(&self, frame: FrameHead) -> bool {
        let was_opened = frame.stream % 2 == 1 && frame.stream <= self.last_stream;
        let is_empty = frame.kind == FrameKind::Data { is_last: false } && frame.len == 0;
        is_empty && was_opened && self.open_head.is_none()
    }

    fn end_frame(&mut self, frame: FrameHead) {
        match frame.kind {
            FrameKind::Headers { is_last: true } | FrameKind::Continuation { is_last: true } => {
                (self.open_head, self.is_paused) = (None, true);
            }
            FrameKind::Data { is_last } => self.is_paused = is_last,
            _ => {}
        }
        self.whole_frames.push(frame);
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
        let room = out.remaining();
        self.0.borrow_mut().give(out);
        match room == 0 || out.remaining() < room {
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
