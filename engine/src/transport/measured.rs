//! Holds a streamed reply to the length which the client has been told.

use super::pace::Stall;
use crate::api::{Piece, Pieces};

pub(super) struct Measured {
    pieces: Box<dyn Pieces>,
    left: Option<u64>,
}

impl Measured {
    pub(super) fn new(pieces: Box<dyn Pieces>, len: Option<u64>) -> Self {
        Self { pieces, left: len }
    }

    pub(super) async fn next(&mut self) -> Result<Option<Piece>, Stall> {
        let piece = self.pieces.next().await.map_err(|_| Stall::cut_short())?;
        match (&piece, &mut self.left) {
            (Some(piece), Some(left)) if piece.len() <= *left => *left -= piece.len(),
            (_, None) | (None, Some(0)) => {}
            _ => return Err(Stall::cut_short()),
        }
        Ok(piece)
    }
}
