//! A reply's body, piece by piece, held to the length that the client is told.

use std::sync::Arc;

use super::pace::Stall;
use crate::api::{Content, Piece, Pieces};

pub(super) struct ReplyBody {
    /// A body that is at hand is one piece, and any other is a stream of them.
    whole: Option<Piece>,
    stream: Option<Box<dyn Pieces>>,
    /// The bytes to come, if that is known.
    pub(super) left: Option<u64>,
}

impl ReplyBody {
    /// `None` if a reply with this `status` has no body, not even an empty one.
    pub(super) fn new(status: u16, content: Content) -> Option<Self> {
        let left = content.len();
        let (whole, stream) = match content {
            _ if matches!(status, 204 | 304) => return None,
            Content::Bytes(bytes) => (Some(Piece::Bytes(bytes)), None),
            Content::File(file, range) => (Some(Piece::File(Arc::new(file), range)), None),
            Content::Stream(pieces, _) => (None, Some(pieces)),
        };
        Some(Self {
            whole,
            stream,
            left,
        })
    }

    /// Whether the next piece may take long to come, or fail.
    pub(super) fn is_streamed(&self) -> bool {
        self.stream.is_some()
    }

    pub(super) async fn next(&mut self) -> Result<Option<Piece>, Stall> {
        let piece = match &mut self.stream {
            Some(stream) => stream.next().await.map_err(|_| Stall::cut_short())?,
            None => self.whole.take(),
        };
        match (&piece, &mut self.left) {
            (Some(piece), Some(left)) if piece.len() <= *left => *left -= piece.len(),
            (_, None) | (None, Some(0)) => {}
            _ => return Err(Stall::cut_short()),
        }
        Ok(piece)
    }
}
