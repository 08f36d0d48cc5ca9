//! A reply's body, piece by piece, held to the length that the client is told.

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
            Content::File(excerpt) => (Some(Piece::File(excerpt)), None),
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

    /// The bytes of `piece`, or the first `step` of them if it is a file's. The rest comes next.
    pub(super) async fn load(&mut self, piece: Piece, io: &Io, step: u64) -> Result<Bytes, Stall> {
        let mut excerpt = match piece {
            Piece::File(excerpt) => excerpt,
            Piece::Bytes(bytes) => return Ok(bytes),
        };
        let read = excerpt.read(io, step).await;
        self.held = (!excerpt.is_empty()).then_some(Piece::File(excerpt));
        Ok(read.map_err(Stall::Broken)?.into())
    }

    /// As `next`, with a file read into memory, at most `step` bytes at a time.
    pub(super) async fn next_bytes(&mut self, io: &Io, step: u64) -> Result<Option<Bytes>, Stall> {
        match self.next().await? {
            Some(piece) => self.load(piece, io, step).await.map(Some),
            None => Ok(None),
        }
    }

    /// Whether it is known that no more will come.
    pub(super) fn is_over(&self) -> bool {
        self.held.is_none() && self.stream.is_none()
    }
}
