//! Reads a request's body, a buffer or a splice at a time, and yields its payload.

use std::io::ErrorKind;
use std::pin::pin;
use std::rc::Rc;
use std::time::Duration;

use super::Connection;
use super::connection::SMALL_READ;
use super::pace::{Pace, Stall, connection_lost};
use crate::Problem;
use crate::form::Progress;
use crate::http::{CONTINUE, Framing, Head};
use crate::io::{BUFFER_LEN, Block, Writer};

/// How long to wait for a whole buffer's worth before taking what is there.
const PATIENCE: Duration = Duration::from_millis(50);
/// A chunked body may end at any byte, and its client then waits this long for nothing. So it is
/// short, and used only for bodies that have proved to be large.
const CHUNKED_PATIENCE: Duration = Duration::from_millis(1);
/// A read that cannot fill its buffer ends at a multiple of this, so that nothing has to be carried.
const PAGE: usize = 4096;

/// This much of a large body is read in small steps, until its first file has begun.
const OPENING: u64 = 32 << 10;

/// What the reader of a body needs of the next read.
#[derive(Clone, Copy, Default)]
pub(crate) struct Demand {
    /// Where in its buffer the payload should start, if a file is being written.
    pub(crate) position: Option<usize>,
}

/// The bytes of one read.
pub(crate) struct Payload {
    framing: Framing,
    inbox: Vec<u8>,
    block: Option<Rc<Block>>,
}

impl Payload {
    pub(crate) fn block(&self) -> Option<&Rc<Block>> {
        self.block.as_ref()
    }

    pub(crate) fn runs(&self) -> impl Iterator<Item = &[u8]> {
        let mut framing = self.framing;
        let mut bytes = self.block().map_or(&self.inbox[..], |block| block.bytes());
        std::iter::from_fn(move || framing.next(&mut bytes).ok().flatten())
    }
}

pub(crate) struct Body<'a> {
    connection: &'a mut Connection,
    framing: Framing,
    total: Option<u64>,
    pub(crate) received: u64,
    /// Whether the bytes after the body are still to be had.
    intact: bool,
    expects_continue: bool,
    pace: Pace,
    next: Next,
}

/// The read that the last wait has made possible.
#[derive(Clone, Copy, PartialEq, Eq)]
enum Next {
    Small,
    Large { len: usize, is_last: bool },
}

impl<'a> Body<'a> {
    pub(crate) fn new(connection: &'a mut Connection, head: &Head) -> Self {
        let bounds = connection.transport.bounds;
        Self {
            pace: Pace::new(bounds.idle_timeout, bounds.min_rate),
            next: Next::Small,
            connection,
            framing: head.framing,
            total: head.framing.remaining(),
            received: 0,
            intact: true,
            expects_continue: head.expects_continue,
        }
    }

    pub(crate) fn is_empty(&self) -> bool {
        self.total == Some(0)
    }

    /// Passes over what is left of the body, as far as it has been read already. Returns whether
    /// the next request's head comes next.
    pub(crate) fn finish(mut self) -> bool {
        let mut rest = self.connection.unused();
        while self.intact && !self.framing.is_done() && !rest.is_empty() {
            self.intact = self.framing.next(&mut rest).is_ok();
        }
        self.connection
            .consume(self.connection.unused().len() - rest.len());
        self.intact && self.framing.is_done()
    }

    /// Asks a client that waits for leave to send.
    pub(crate) async fn begin(&mut self, idle_timeout: Duration) {
        let min_rate = self.connection.transport.bounds.min_rate;
        self.pace = Pace::new(idle_timeout, min_rate);
        if self.expects_continue && !self.is_done() {
            // A client that has gone shows at the first read, after what it did send.
            let pace = Pace::new(idle_timeout, min_rate);
            let _ = self.connection.send_interim(CONTINUE, pace).await;
        }
    }

    pub(crate) fn is_done(&self) -> bool {
        self.framing.is_done()
    }

    /// Whether all of the body is known to have reached this host.
    pub(crate) fn has_arrived(&self) -> bool {
        self.is_done() || matches!(self.next, Next::Large { is_last: true, .. })
    }

    /// Whether bytes were read along with the head.
    pub(crate) fn has_unused(&self) -> bool {
        !self.connection.unused().is_empty()
    }

    /// Whether the socket holds the payload just as it is.
    pub(crate) fn can_splice(&self) -> bool {
        self.total.is_some() && !self.connection.is_tls()
    }

    pub(crate) fn progress(&self, part: usize) -> Progress {
        Progress {
            bytes: self.received,
            total: self.total,
            part,
        }
    }

    /// Waits until a read is worth its cost. Dropping the future loses nothing.
    pub(crate) async fn wait(&mut self, demand: Demand) -> Result<(), Problem> {
        self.connection.transport.io.yield_turn().await;
        self.next = Next::Small;
        if !self.connection.unused().is_empty() {
            return Ok(());
        }
        let position = demand.position.unwrap_or(0);
        let remaining = self.framing.remaining().unwrap_or(u64::MAX);
        // A file that begins in the middle of a buffer has that much go through the page cache.
        let seeks_file =
            demand.position.is_none() && self.received < OPENING && remaining > 8 * OPENING;
        let room = if seeks_file { 1 } else { BUFFER_LEN - position };
        let len = remaining.min(room as u64) as usize;
        let is_enough = self
            .wait_for(len)
            .await
            .map_err(|stall| self.explain(stall))?;
        self.next = match (!is_enough)
            .then(|| self.connection.socket.queued_plaintext())
            .flatten()
        {
            _ if seeks_file => Next::Small,
            Some(queued) if queued <= SMALL_READ / 2 => Next::Small,
            Some(queued) if queued < len && queued >= 16 * PAGE && self.total.is_some() => {
                Next::Large {
                    len: queued - (position + queued) % PAGE,
                    is_last: false,
                }
            }
            _ => Next::Large {
                len,
                is_last: is_enough && len as u64 == remaining,
            },
        };
        Ok(())
    }

    /// False if fewer than `len` bytes have come.
    async fn wait_for(&mut self, len: usize) -> Result<bool, Stall> {
        let (socket, pace) = (&mut self.connection.socket, &mut self.pace);
        let patience = match self.total {
            Some(_) => Some(PATIENCE),
            None => (self.received >= BUFFER_LEN as u64).then_some(CHUNKED_PATIENCE),
        };
        if let Some(patience) = patience
            && pace
                .wait(patience, pin!(socket.wait_for(len)))
                .await?
                .is_some()
        {
            return Ok(true);
        }
        pace.wait(Duration::MAX, pin!(socket.wait_for(1))).await?;
        Ok(false)
    }

    /// Moves what the last wait has brought to `writer`, unseen. `None` means that it must be read.
    pub(crate) async fn splice(&mut self, writer: &mut Writer) -> Result<Option<usize>, Problem> {
        let (Next::Large { len, .. }, Some(remaining)) = (self.next, self.framing.remaining())
        else {
            return Ok(None);
        };
        self.intact = false;
        writer.prepare_splice().await.map_err(Problem::storage)?;
        let Some(moved) = writer.splice(&self.connection.socket, len).await else {
            return Ok(None);
        };
        let moved = match self.checked(moved)? {
            Some(0) => return Err(connection_lost(None)),
            moved => moved.unwrap_or(0),
        };
        self.advance(Framing::Length(remaining - moved as u64), moved);
        Ok(Some(moved))
    }

    /// Takes what the last wait has brought, without waiting for the client.
    pub(crate) async fn read(&mut self, demand: Demand) -> Result<Option<Payload>, Problem> {
        // If this future is dropped or fails, the place in the stream is unknown.
        self.intact = false;
        let mut payload = Payload {
            framing: self.framing,
            inbox: Vec::new(),
            block: None,
        };
        if let Next::Large { len, .. } = self.next {
            let read = self
                .connection
                .socket
                .read_block(demand.position.unwrap_or(0), len)
                .await;
            let Some(block) = self.checked(read)? else {
                return Ok(None);
            };
            if block.bytes().is_empty() {
                return Err(connection_lost(None));
            }
            let (framing, len, payload_len) = measure(self.framing, block.bytes())?;
            self.advance(framing, payload_len);
            self.intact = self.connection.keep(&block.bytes()[len..]);
            payload.block = Some(Rc::new(block));
            return Ok(Some(payload));
        }
        if self.connection.unused().is_empty() {
            let read = self.connection.read_small();
            match self.checked(read)? {
                None => return Ok(None),
                Some(0) => return Err(connection_lost(None)),
                Some(_) => {}
            }
        }
        let (framing, len, payload_len) = measure(self.framing, self.connection.unused())?;
        payload.inbox = self.connection.unused()[..len].to_vec();
        self.connection.consume(len);
        self.advance(framing, payload_len);
        Ok(Some(payload))
    }

    /// `None` if there was nothing to read after all.
    fn checked<T>(&mut self, read: std::io::Result<T>) -> Result<Option<T>, Problem> {
        self.next = Next::Small;
        match read {
            Err(error) if error.kind() == ErrorKind::WouldBlock => Ok(None),
            other => other
                .map(Some)
                .map_err(|error| self.explain(Stall::Broken(error))),
        }
    }

    fn explain(&mut self, stall: Stall) -> Problem {
        self.intact = false;
        self.pace.explain(stall, &self.connection.transport)
    }

    fn advance(&mut self, framing: Framing, payload: usize) {
        self.received += payload as u64;
        self.pace.earn(payload);
        (self.framing, self.intact) = (framing, true);
    }
}

/// Looks ahead through `bytes`, so that the body's end is known before any slow work on them.
/// Returns the framing after them, how many belong to this body, and how many of those are payload.
fn measure(mut framing: Framing, bytes: &[u8]) -> Result<(Framing, usize, usize), Problem> {
    let (mut rest, mut payload) = (bytes, 0);
    while let Some(run) = framing.next(&mut rest)? {
        payload += run.len();
    }
    Ok((framing, bytes.len() - rest.len(), payload))
}
