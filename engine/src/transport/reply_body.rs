//! A reply's body, piece by piece, held to the length that the client is told.

use std::sync::Arc;

use bytes::Bytes;

use super::pace::Stall;
use crate::api::{Content, Piece, Pieces};
use crate::io::Io;

pub(super) struct ReplyBody {
    /// What comes before the stream's next piece. A body that is at hand has only this.
    held: Option<Piece>,
    stream: Option<Box<dyn Pieces>>,
    /// The length, if it is known, less what has come from the stream.
    pub(super) left: Option<u64>,
}

impl ReplyBody {
    /// `None` if a reply with this `status` has no body, not even an empty one.
    pub(super) fn new(status: u16, content: Content) -> Option<Self> {
        let left = content.len();
        let (held, stream) = match content {
            _ if matches!(status, 204 | 304) => return None,
            Content::Bytes(bytes) => (Some(Piece::Bytes(bytes)), None),
            Content::File(file, range) => (Some(Piece::File(Arc::new(file), range)), None),
            Content::Stream(pieces, _) => (None, Some(pieces)),
        };
        Some(Self { held, stream, left })
    }

    /// Whether the next piece may take long to come, or fail.
    pub(super) fn is_streamed(&self) -> bool {
        self.stream.is_some()
    }

    pub(super) async fn next(&mut self) -> Result<Option<Piece>, Stall> {
        let Some(stream) = self.stream.as_mut().filter(|_| self.held.is_none()) else {
            return Ok(self.held.take());
        };
        let piece = stream.next().await.map_err(|_| Stall::cut_short())?;
        match (&piece, &mut self.left) {
            (Some(piece), Some(left)) if piece.len() <= *left => *left -= piece.len(),
            (_, None) | (None, Some(0)) => {}
            _ => return Err(Stall::cut_short()),
        }
        Ok(piece)
    }

    /// As `next`, with a file read into memory, at most `step` bytes at a time.
    pub(super) async fn next_bytes(&mut self, io: &Io, step: u64) -> Result<Option<Bytes>, Stall> {
        let (file, mut range) = match self.next().await? {
            Some(Piece::File(file, range)) => (file, range),
            Some(Piece::Bytes(bytes)) => return Ok(Some(bytes)),
            None => return Ok(None),
        };
        let read = io.read_next(&file, &mut range, step).await;
        self.held = (!range.is_empty()).then(|| Piece::File(file, range));
        Ok(Some(read.map_err(Stall::Broken)?.into()))
    }

    /// Whether it is known that no more will come.
    pub(super) fn is_over(&self) -> bool {
        self.held.is_none() && self.stream.is_none()
    }
}
