//! Reads an HTTP/1 request's body from the socket, when `Body` asks for it.

use std::io::{self, ErrorKind};
use std::mem::take;

use super::connection::Http1Connection;
use super::unframe::Unframer;
use crate::Problem;
use crate::api::ProblemKind;
use crate::http::{Head, ReplyHead, Trailers};
use crate::io::{Block, SMALL_BUFFER_LEN, Socket, Writer};
use crate::transport::demand::SMALL_READ;
use crate::transport::pace::body_broken;
use crate::transport::planner::Outlook;

/// A read that leaves more to come ends at a multiple of this, so that nothing has to be carried.
const PAGE: usize = 4096;

pub(crate) struct SocketReader<'a> {
    connection: &'a mut Http1Connection,
    unframer: Unframer,
    takes_interim: bool,
    /// Whether the body's end needs the kernel's stamp, which a read in the ring or a splice loses.
    pub(crate) is_timed: bool,
    /// The bytes that have gathered since the last were yielded.
    gathered: Option<Block>,
    /// Why the socket has no more to give.
    broken: Option<Problem>,
    /// Whether the bytes after the body are still to be had.
    intact: bool,
}

impl<'a> SocketReader<'a> {
    pub(crate) fn new(connection: &'a mut Http1Connection, head: &Head) -> Self {
        Self {
            connection,
            unframer: Unframer::new(head.framing),
            takes_interim: !head.is_http_10,
            is_timed: false,
            gathered: None,
            broken: None,
            intact: true,
        }
    }

    pub(crate) fn socket(&mut self) -> &mut Socket {
        &mut self.connection.socket
    }

    pub(crate) fn require_length(&mut self, head: &Head) -> Result<(), Problem> {
        if head.frames_body() {
            return Ok(());
        }
        self.intact = false;
        Err(Problem::of(
            ProblemKind::LengthRequired,
            "the upload has neither Content-Length nor Transfer-Encoding: chunked, so its end \
             cannot be found; for an empty file, send Content-Length: 0",
        ))
    }

    pub(crate) async fn send_interim(&mut self, status: u16, headers: &[(&str, String)]) {
        if self.takes_interim {
            let mut head = ReplyHead::new(status);
            for (name, value) in headers {
                head.header(name, value);
            }
            let _ = self.connection.send_interim(&head.finish()).await;
        }
    }

    pub(crate) fn received(&self) -> u64 {
        self.unframer.found
    }

    pub(crate) fn is_done(&self) -> bool {
        self.unframer.framing.is_done() && self.gathered.is_none()
    }

    pub(crate) fn failure(&self) -> Option<Problem> {
        let fault = self.unframer.fault.clone().map(Problem::from);
        fault.or_else(|| self.broken.clone())
    }

    pub(crate) fn take_trailers(&mut self) -> Trailers {
        take(&mut self.unframer.trailers)
    }

    pub(crate) fn needs_no_wait(&self) -> bool {
        !self.connection.unused().is_empty() || self.unframer.framing.is_done()
    }

    /// For a read to `position` in its buffer.
    pub(crate) fn outlook(&self, position: usize) -> Outlook {
        let (memory, framing) = (&self.connection.context.io.memory, self.unframer.framing);
        let room = match &self.gathered {
            Some(block) => self.connection.socket.fitting(block.room()),
            None => memory.largest_read().saturating_sub(position),
        };
        Outlook {
            remaining: framing.remaining(),
            certain: self.connection.socket.bytes_for(framing.least_remaining()),
            room,
            is_scarce: memory.sockets.is_scarce(),
        }
    }

    pub(crate) fn queued(&self) -> usize {
        self.connection.socket.queued()
    }

    pub(crate) async fn yield_turn(&mut self) {
        self.socket().yield_turn().await;
    }

    pub(crate) async fn wait_for(&mut self, len: usize) -> io::Result<usize> {
        self.socket().wait_for(len).await
    }

    pub(crate) fn is_gathering(&self) -> bool {
        self.gathered.is_some()
    }

    /// Reads the `queued` bytes into the buffer that they gather in, and says whether it has room for
    /// more. If there is none yet, `plan` may give the position and the length for one.
    pub(crate) fn gather(&mut self, plan: Option<(usize, usize)>, queued: usize) -> bool {
        let begin = || {
            let (position, len) = plan.filter(|_| queued < SMALL_BUFFER_LEN)?;
            let is_exact = self.unframer.framing.remaining().is_some();
            (self.connection.socket).gathering_block(position, len, is_exact)
        };
        let Some(mut block) = self.gathered.take().or_else(begin) else {
            return false;
        };
        self.fill(&mut block);
        let room = self.gathered.insert(block).room();
        !self.socket().is_too_little(room)
    }

    /// Payload that has left the socket already: what has gathered, or came along with a head.
    pub(crate) fn take_held(&mut self) -> Option<Block> {
        if let Some(block) = self.gathered.take() {
            return Some(block);
        } else if self.connection.unused().is_empty() || self.unframer.fault.is_some() {
            return None;
        }
        let mut bytes = self.connection.take_unused(self.unframer.framing);
        let len = self.unframer.unframe(&mut bytes);
        bytes.truncate(len);
        self.after_unframing();
        Some(bytes.into())
    }

    pub(crate) fn read_little(&mut self) -> Option<Block> {
        let read = self.connection.read_small();
        self.checked(read).and_then(|()| self.take_held())
    }

    /// Reads to `position` in a pool buffer. At least `queued` bytes are waiting.
    pub(crate) async fn read(&mut self, position: usize, queued: usize) -> Option<Block> {
        let socket = &mut self.connection.socket;
        let remaining = self.unframer.framing.remaining();
        let rest = remaining.map_or(usize::MAX, |len| len.try_into().unwrap_or(usize::MAX));
        if remaining.is_none() || socket.is_tls() || self.is_timed {
            let mut block = socket.block_to_fill(position, queued, rest).await;
            self.fill(&mut block);
            return Some(block);
        }
        let choose = |socket: &Socket, room: usize| {
            let most = rest.min(room);
            match if queued < most { socket.queued() } else { most } {
                len if (16 * PAGE..most).contains(&len) => len - (position + len) % PAGE,
                _ => most,
            }
        };
        // If this future is dropped, the place in the stream is unknown.
        let was_intact = std::mem::replace(&mut self.intact, false);
        let read = (socket.read_block(position, rest.min(queued), rest, choose)).await;
        self.intact = was_intact;
        let block = self.checked(read)?;
        self.unframer.pass(block.bytes().len());
        Some(block)
    }

    fn fill(&mut self, block: &mut Block) {
        let (socket, unframer) = (&mut self.connection.socket, &mut self.unframer);
        let len = match unframer.framing.remaining() {
            Some(len) => socket.bytes_to_read(len),
            // Framing takes no room, but must not keep the worker for long.
            None => 2 * block.room(),
        };
        let result = socket.fill(block, len, |bytes| {
            let kept = unframer.unframe(bytes);
            let wants_more = unframer.fault.is_none() && !unframer.framing.is_done();
            (kept, wants_more)
        });
        self.after_unframing();
        self.checked(result);
    }

    /// For a body of known length, of which `queued` bytes are waiting.
    pub(crate) async fn splice(
        &mut self,
        writer: &mut Writer,
        queued: usize,
    ) -> Result<Option<usize>, Problem> {
        let is_verbatim = !self.connection.is_tls() && self.connection.unused().is_empty();
        // Bytes that have gathered come first.
        if !is_verbatim || self.is_gathering() || self.is_timed || queued <= SMALL_READ / 2 {
            return Ok(None);
        }
        let most = self.connection.context.io.memory.buffer_len as u64;
        let len = self.unframer.framing.least_remaining().min(most) as usize;
        self.intact = false;
        let moved = writer.splice(self.socket(), len).await;
        let moved = moved.map_err(Problem::storage)?;
        self.intact = true;
        let moved = moved.and_then(|moved| self.checked(moved));
        self.unframer.pass(moved.unwrap_or(0));
        Ok(moved.filter(|&len| len > 0))
    }

    /// Counts the bytes that were moved, and keeps those that belong to the next request.
    fn after_unframing(&mut self) {
        let (moved, excess) = (
            take(&mut self.unframer.moved),
            take(&mut self.unframer.excess),
        );
        self.connection.context.io.counters.moved.add(moved);
        self.intact &=
            self.unframer.fault.is_none() && (excess.is_empty() || self.connection.keep(&excess));
    }

    /// `None` if there was nothing to read after all, or never will be.
    fn checked<T>(&mut self, read: io::Result<T>) -> Option<T> {
        match read {
            Ok(value) => return Some(value),
            Err(error) if error.kind() == ErrorKind::WouldBlock => {}
            Err(error) => self.broken = Some(body_broken(error)),
        }
        None
    }

    /// Passes over what is left of the body, as far as it has been read already. Returns whether
    /// the next request's head comes next.
    pub(crate) fn finish(mut self) -> bool {
        while self.intact && !self.is_done() && self.take_held().is_some() {}
        self.intact && self.is_done()
    }
}
