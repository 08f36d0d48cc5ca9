//! The socket as h2 sees it.
//!
//! h2 writes and flushes each frame alone, which would cost a system call for every 16 KiB. So its
//! writes only join a queue, which the driver sends once h2 has no more to say. Generated payload
//! joins it by reference.

use std::cell::RefCell;
use std::collections::VecDeque;
use std::io::{self, ErrorKind, IoSlice};
use std::pin::Pin;
use std::rc::Rc;
use std::task::{Context, Poll, ready};

use bytes::{Buf, BytesMut};
use tokio::io::{AsyncRead, AsyncWrite, ReadBuf};

use crate::content::Pool;
use crate::wire::socket::Socket;
use crate::wire::span::{self, Span};

/// h2 is held back when this much waits for the socket.
const QUEUE_BYTES: usize = 512 << 10;

/// h2 has one clone, and the driver another.
#[derive(Clone)]
pub(super) struct Transport(Rc<RefCell<TransportState>>);

struct TransportState {
    socket: Socket,
    pool: &'static Pool,
    queue: VecDeque<Span<'static>>,
    /// Bytes that had to be copied, and that follow those in `queue`.
    copied: BytesMut,
    /// In `queue` and `copied` together.
    queued_bytes: usize,
    send_error: Option<ErrorKind>,
    received: BytesMut,
    /// Held back until what came before it has been read.
    receive_error: Option<io::Error>,
}

impl Transport {
    pub(super) fn new(socket: Socket, pool: &'static Pool) -> Self {
        Self(Rc::new(RefCell::new(TransportState {
            received: socket.greeting.as_slice().into(),
            socket,
            pool,
            queue: VecDeque::new(),
            copied: BytesMut::new(),
            queued_bytes: 0,
            send_error: None,
            receive_error: None,
        })))
    }

    /// Whether there is something to send, and room for it. If only room lacks, wakes `cx` for it.
    pub(super) fn can_send(&self, cx: &mut Context) -> bool {
        let state = self.0.borrow();
        state.send_error.is_none()
            && (state.queued_bytes > 0 || state.socket.has_unsent())
            && state.socket.tcp.poll_write_ready(cx).is_ready()
    }

    /// Sends what the socket will take, and says how much that was.
    pub(super) fn send(&self) -> u64 {
        let mut state = self.0.borrow_mut();
        let before = state.queued_bytes;
        match state.send() {
            Err(error) if error.kind() != ErrorKind::WouldBlock => {
                state.send_error = Some(error.kind())
            }
            _ => {}
        }
        (before - state.queued_bytes) as u64
    }

    /// Pending from a failed send until the socket is known to be readable. The server may have
    /// said why before it hung up, and h2 reads no more once it has seen a write fail.
    pub(super) fn poll_last_words(&self, cx: &mut Context) -> Poll<()> {
        let state = self.0.borrow();
        match state.send_error {
            Some(_) => state.socket.tcp.poll_read_ready(cx).map(drop),
            None => Poll::Ready(()),
        }
    }
}

impl TransportState {
    fn push(&mut self, bytes: &[u8]) {
        self.queued_bytes += bytes.len();
        match self.pool.locate(bytes) {
            Some(extent) => {
                self.queue_copied();
                self.queue.push_back(Span::Extent(extent));
            }
            None => self.copied.extend_from_slice(bytes),
        }
    }

    fn queue_copied(&mut self) {
        if !self.copied.is_empty() {
            self.queue
                .push_back(Span::Bytes(self.copied.split().freeze()));
        }
    }

    fn send(&mut self) -> io::Result<()> {
        self.queue_copied();
        self.socket.flush()?;
        while !self.queue.is_empty() {
            let count = self.socket.send(&self.queue, self.queued_bytes)?;
            span::advance(&mut self.queue, count);
            self.queued_bytes -= count;
            self.socket.flush()?;
        }
        Ok(())
    }
}

impl AsyncRead for Transport {
    /// The end of the stream is `UnexpectedEof`, which h2 passes on; it calls a plain end a reset.
    fn poll_read(
        self: Pin<&mut Self>,
        cx: &mut Context,
        buffer: &mut ReadBuf,
    ) -> Poll<io::Result<()>> {
        let state = &mut *self.0.borrow_mut();
        while state.received.is_empty() {
            if let Some(error) = state.receive_error.take() {
                return Poll::Ready(Err(error));
            }
            ready!(state.socket.tcp.poll_read_ready(cx))?;
            let read = state
                .socket
                .receive(|bytes| state.received.extend_from_slice(bytes));
            state.receive_error = read
                .err()
                .filter(|error| error.kind() != ErrorKind::WouldBlock);
        }
        let count = state.received.len().min(buffer.remaining());
        buffer.put_slice(&state.received[..count]);
        state.received.advance(count);
        Poll::Ready(Ok(()))
    }
}

impl AsyncWrite for Transport {
    fn poll_write(self: Pin<&mut Self>, cx: &mut Context, bytes: &[u8]) -> Poll<io::Result<usize>> {
        self.poll_write_vectored(cx, &[IoSlice::new(bytes)])
    }

    fn poll_write_vectored(
        self: Pin<&mut Self>,
        _: &mut Context,
        slices: &[IoSlice],
    ) -> Poll<io::Result<usize>> {
        let mut state = self.0.borrow_mut();
        if let Some(kind) = state.send_error {
            return Poll::Ready(Err(kind.into()));
        }
        let before = state.queued_bytes;
        if before >= QUEUE_BYTES {
            // No waker is needed: the driver polls h2 again after every send.
            return Poll::Pending;
        }
        for slice in slices.iter().filter(|slice| !slice.is_empty()) {
            state.push(slice);
        }
        Poll::Ready(Ok(state.queued_bytes - before))
    }

    fn is_write_vectored(&self) -> bool {
        true
    }

    fn poll_flush(self: Pin<&mut Self>, _: &mut Context) -> Poll<io::Result<()>> {
        Poll::Ready(Ok(()))
    }

    fn poll_shutdown(self: Pin<&mut Self>, _: &mut Context) -> Poll<io::Result<()>> {
        Poll::Ready(Ok(()))
    }
}
