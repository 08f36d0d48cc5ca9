//! Where a body comes from: a reader, a stream or a slice, behind one polled interface.
//!
//! Readers and slices are never pending, so the blocking API is the polled one, polled once.

use std::{
    error,
    io::{self, BufRead, BufReader, Read},
    pin::{Pin, pin},
    task::{Context, Poll, Waker, ready},
};

use bytes::Bytes;
use futures_core::Stream;

use crate::multipart::{Error, ErrorKind};

const READ_BYTES: usize = 64 * 1024;

pub(crate) trait BodySource {
    /// Replaces the piece with the next one, which may be empty. False at the end of the body.
    fn poll_advance(&mut self, cx: &mut Context<'_>) -> Poll<Result<bool, Error>>;

    /// The current piece: empty at the end, and while the next is pending.
    fn piece(&self) -> &[u8];

    /// The same, if it can be kept without a copy.
    fn shared_piece(&self) -> Option<&Bytes> {
        None
    }
}

/// Bytes that are lent, and the piece that they lie in if that can be shared.
#[derive(Clone, Copy)]
pub(crate) struct LentBytes<'a> {
    pub(crate) bytes: &'a [u8],
    pub(crate) owner: Option<&'a Bytes>,
}

/// Runs a future that waits for nothing but a reader or a slice.
pub(crate) fn now<T>(future: impl Future<Output = T>) -> T {
    match pin!(future).poll(&mut Context::from_waker(Waker::noop())) {
        Poll::Ready(output) => output,
        Poll::Pending => unreachable!("a blocking source is never pending"),
    }
}

/// The error of a source of this crate's own, which is given as it is.
#[derive(Debug, thiserror::Error)]
#[error(transparent)]
#[cfg_attr(not(feature = "axum"), allow(dead_code))]
pub(crate) struct OwnError(pub(crate) Error);

fn read_failed(cause: impl Into<Box<dyn error::Error + Send + Sync>>) -> Error {
    match cause.into().downcast::<OwnError>() {
        Ok(refused) => refused.0,
        Err(cause) => ErrorKind::ReadFailed.caused("the body could not be read", cause),
    }
}

pub(crate) fn buffered<R: Read>(reader: R) -> BufReader<R> {
    BufReader::with_capacity(READ_BYTES, reader)
}

impl<R: Read> BodySource for BufReader<R> {
    fn poll_advance(&mut self, _: &mut Context<'_>) -> Poll<Result<bool, Error>> {
        self.consume(self.buffer().len());
        Poll::Ready(match self.fill_buf() {
            Ok(piece) => Ok(!piece.is_empty()),
            Err(cause) if cause.kind() == io::ErrorKind::Interrupted => Ok(true),
            Err(cause) => Err(read_failed(cause)),
        })
    }

    fn piece(&self) -> &[u8] {
        self.buffer()
    }
}

pub(crate) struct StreamSource<S> {
    stream: Pin<Box<S>>,
    pub(super) piece: Bytes,
}

impl<S> StreamSource<S> {
    pub(crate) fn new(stream: S) -> Self {
        Self {
            stream: Box::pin(stream),
            piece: Bytes::new(),
        }
    }
}

impl<S, B, E> BodySource for StreamSource<S>
where
    S: Stream<Item = Result<B, E>>,
    B: Into<Bytes>,
    E: Into<Box<dyn error::Error + Send + Sync>>,
{
    fn poll_advance(&mut self, cx: &mut Context<'_>) -> Poll<Result<bool, Error>> {
        // Letting go first allows the sender of the piece to use its buffer again.
        self.piece = Bytes::new();
        let Some(piece) = ready!(self.stream.as_mut().poll_next(cx)) else {
            return Poll::Ready(Ok(false));
        };
        self.piece = piece.map_err(read_failed)?.into();
        Poll::Ready(Ok(true))
    }

    fn piece(&self) -> &[u8] {
        &self.piece
    }

    fn shared_piece(&self) -> Option<&Bytes> {
        Some(&self.piece)
    }
}

/// A slice is its own first and only piece.
impl BodySource for &[u8] {
    fn poll_advance(&mut self, _: &mut Context<'_>) -> Poll<Result<bool, Error>> {
        *self = &[];
        Poll::Ready(Ok(false))
    }

    fn piece(&self) -> &[u8] {
        self
    }
}
