//! A reply's body that comes piece by piece, from memory or from a file.

use std::io;
use std::pin::Pin;

use bytes::Bytes;
use futures_core::Stream;

use crate::io::Excerpt;

pub(crate) enum Piece {
    Bytes(Bytes),
    File(Excerpt),
}

impl Piece {
    pub(crate) fn len(&self) -> u64 {
        match self {
            Self::Bytes(bytes) => bytes.len() as u64,
            Self::File(excerpt) => excerpt.len(),
        }
    }
}

pub(crate) type NextPiece<'a> = Pin<Box<dyn Future<Output = io::Result<Option<Piece>>> + 'a>>;

pub(crate) trait Pieces {
    /// Is asked when the client has taken the last one. `None` is the end.
    fn next(&mut self) -> NextPiece<'_>;
}

impl<S: Stream<Item = io::Result<Bytes>>> Pieces for Pin<Box<S>> {
    fn next(&mut self) -> NextPiece<'_> {
        Box::pin(async {
            let next = std::future::poll_fn(|cx| self.as_mut().poll_next(cx)).await;
            Ok(next.transpose()?.map(Piece::Bytes))
        })
    }
}
