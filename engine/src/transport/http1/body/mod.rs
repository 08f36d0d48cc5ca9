//! An HTTP/1 request's body, read from the socket when it is asked for. `transport::Body` documents
//! the methods that it shares with HTTP/2's.

mod wait;

use std::io::{self, ErrorKind};
use std::mem::take;
use std::time::Duration;

use tokio::time::Instant;

use super::connection::Connection;
use super::unframe::Unframer;
use crate::Problem;
use crate::api::ProblemKind;
use crate::http::{Framing, Head, ReplyHead, Trailers};
use crate::io::{Block, Filling, Socket, Writer};
use crate::transport::cadence::Cadence;
use crate::transport::demand::{Demand, LAST_READS, PAGE, SMALL_READ, to_whole_page};
use crate::transport::pace::{Pace, Stall};

pub(crate) struct Body<'a> {
    connection: &'a mut Connection,
    unframer: Unframer,
    total: Option<u64>,
    pub(crate) received: u64,
    takes_interim: bool,
    pace: Pace,
    cadence: Cadence,
    /// Until then, the end of a chunked body is not looked for.
    earliest_end: Option<Instant>,
    /// The bytes that the last wait saw in the socket.
    queued: usize,
    /// A slow chunked body's bytes so far, and when bytes were last yielded.
    gathered: Option<Filling>,
    yielded_at: Instant,
    /// Whether the reader has been told that the client is silent.
    is_resting: bool,
    /// Why the body cannot be finished, and the reads that may come before that is told.
    failure: Option<(Problem, u8)>,
    /// Whether the bytes after the body are still to be had.
    intact: bool,
}

impl<'a> Body<'a> {
    pub(crate) fn new(connection: &'a mut Connection, head: &Head) -> Self {
        let bounds = connection.transport.bounds;
        Self {
            connection,
            unframer: Unframer::new(head.framing),
            total: head.framing.remaining(),
            received: 0,
            takes_interim: !head.is_http_10,
            pace: bounds.pace(),
            cadence: Cadence::new(Instant::now(), 0.0),
            earliest_end: None,
            queued: 0,
            gathered: None,
            yielded_at: Instant::now(),
            is_resting: false,
            failure: None,
            intact: true,
        }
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

    pub(crate) fn begin(&mut self, idle_timeout: Duration) {
        let min_rate = self.connection.transport.bounds.min_rate;
        (self.pace, self.cadence) = (
            Pace::new(idle_timeout, min_rate),
            Cadence::new(Instant::now(), self.connection.transport.next_stagger()),
        );
        self.yielded_at = Instant::now();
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

    /// Lets a chunked body gather in the socket for `time` from `began`, as one of known length would.
    /// It waits up to an eighth longer, so that many bodies end together and share their syncs. If it
    /// ends sooner, that is seen within a second, or when its client closes.
    pub(crate) fn expect_to_take(&mut self, began: std::time::Instant, time: Duration) {
        let transport = &self.connection.transport;
        let end = transport.tick_after((began + time).into(), time / 8);
        self.earliest_end = self.total.is_none().then_some(end);
    }

    pub(crate) fn is_done(&self) -> bool {
        self.unframer.framing.is_done() && self.gathered.is_none()
    }

    pub(crate) fn take_trailers(&mut self) -> Trailers {
        take(&mut self.unframer.trailers)
    }

    pub(crate) fn has_arrived(&self) -> bool {
        let most = self
            .queued
            .min(self.connection.transport.io.memory.largest_read());
        self.unframer
            .framing
            .remaining()
            .is_some_and(|len| len <= most as u64)
    }

    pub(crate) fn arrived_at(&mut self) -> std::time::Instant {
        let unread = self.unframer.framing.remaining().unwrap_or(0);
        self.connection.socket.arrived_at(unread as usize)
    }

    pub(crate) fn is_drained(&self) -> bool {
        self.connection.unused().is_empty() && self.connection.socket.queued() == 0
    }

    pub(crate) fn cut_off(&mut self, problem: Problem) {
        self.failure.get_or_insert((problem, LAST_READS));
    }

    pub(crate) fn is_cut_off(&self) -> bool {
        self.failure.is_some()
    }

    fn fill(&mut self, filling: &mut Filling) {
        let Self {
            connection: Connection { socket, .. },
            unframer,
            ..
        } = self;
        let len = match unframer.framing.remaining() {
            Some(len) => socket.bytes_to_read(len),
            // Framing takes no room, but must not keep the worker for long.
            None => 2 * filling.room(),
        };
        let result = socket.fill(filling, len, |bytes| {
            let kept = unframer.unframe(bytes);
            (
                kept,
                unframer.fault.is_none() && !unframer.framing.is_done(),
            )
        });
        self.account(true);
        self.checked(result);
    }

    pub(crate) async fn read(&mut self, demand: Demand) -> Result<Option<Block>, Problem> {
        let may_read = match &mut self.failure {
            Some((_, reads)) => reads.checked_sub(1).map(|left| *reads = left).is_some(),
            None => !self.is_resting,
        };
        let block = match self.gathered.take() {
            Some(filling) => Some(self.connection.socket.end_filling(filling)),
            None if !self.connection.unused().is_empty() && self.unframer.fault.is_none() => {
                Some(self.take_inbox())
            }
            None if may_read => self.read_socket(demand).await,
            None => None,
        };
        (self.queued, self.yielded_at) = (0, Instant::now());
        match (
            block.filter(|block| !block.bytes().is_empty()),
            &self.failure,
        ) {
            (None, Some((problem, 0))) if !self.is_done() => Err(problem.clone()),
            (block, _) => Ok(block),
        }
    }

    async fn read_socket(&mut self, demand: Demand) -> Option<Block> {
        if self.is_opening(demand) {
            let read = self.connection.read_small();
            return self.checked(read).map(|()| self.take_inbox());
        }
        let (socket, position) = (&mut self.connection.socket, demand.position.unwrap_or(0));
        if self.failure.is_some() {
            self.queued = socket.queued();
        }
        let Some(remaining) = self
            .unframer
            .framing
            .remaining()
            .filter(|_| !socket.is_tls())
        else {
            let mut filling = socket.begin_filling(position, self.queued).await;
            self.fill(&mut filling);
            return Some(self.connection.socket.end_filling(filling));
        };
        let choose = |socket: &Socket, room: usize| {
            let most = remaining.min(room as u64) as usize;
            match if self.queued >= most {
                most
            } else {
                socket.queued()
            } {
                queued if (16 * PAGE..most).contains(&queued) => to_whole_page(position, queued),
                _ => most,
            }
        };
        // If this future is dropped, the place in the stream is unknown.
        let was_intact = std::mem::replace(&mut self.intact, false);
        let read = socket
            .read_block(position, remaining.min(self.queued as u64) as usize, choose)
            .await;
        self.intact = was_intact;
        let block = self.checked(read)?;
        self.pass(remaining, block.bytes().len());
        Some(block)
    }

    /// The payload that was read along with a head.
    fn take_inbox(&mut self) -> Block {
        let mut bytes = self.connection.take_unused(self.unframer.framing);
        let len = self.unframer.unframe(&mut bytes);
        bytes.truncate(len);
        self.account(false);
        bytes.into()
    }

    pub(crate) async fn splice(&mut self, writer: &mut Writer) -> Result<Option<usize>, Problem> {
        let is_verbatim = !self.connection.is_tls() && self.connection.unused().is_empty();
        let is_due = is_verbatim && self.failure.is_none() && self.queued > SMALL_READ / 2;
        let Some(remaining) = self
            .total
            .and(self.unframer.framing.remaining())
            .filter(|_| is_due)
        else {
            return Ok(None);
        };
        let len = remaining.min(self.connection.transport.io.memory.buffer_len as u64) as usize;
        self.intact = false;
        let moved = writer
            .splice(&mut self.connection.socket, len)
            .await
            .map_err(Problem::storage)?;
        self.intact = true;
        let moved = moved
            .and_then(|moved| self.checked(moved))
            .filter(|&len| len > 0);
        if let Some(len) = moved {
            self.queued = 0;
            self.pass(remaining, len);
        }
        Ok(moved)
    }

    /// Counts `len` of the `remaining` bytes of a body that has no framing.
    fn pass(&mut self, remaining: u64, len: usize) {
        self.unframer.framing = Framing::Length(remaining - len as u64);
        self.unframer.found += len;
        self.account(true);
    }

    /// Takes over what the unframer has found. `is_timed` says that it shows the client's rate.
    fn account(&mut self, is_timed: bool) {
        let Unframer {
            found,
            moved,
            excess,
            fault,
            ..
        } = &mut self.unframer;
        let found = take(found);
        self.received += found as u64;
        self.pace.earn(found);
        if is_timed && found > 0 {
            self.cadence.note_read(found, Instant::now());
        }
        self.connection.transport.io.counters.moved.add(take(moved));
        self.intact &=
            fault.is_none() && (excess.is_empty() || self.connection.keep(&take(excess)));
        if let Some(fault) = fault {
            self.failure = Some((fault.clone().into(), 0));
        }
    }

    /// `None` if there was nothing to read after all, or never will be.
    fn checked<T>(&mut self, read: io::Result<T>) -> Option<T> {
        match read {
            Ok(value) => return Some(value),
            Err(error) if error.kind() == ErrorKind::WouldBlock => {}
            Err(error) => self.fail(Stall::Broken(error)),
        }
        None
    }

    fn fail(&mut self, stall: Stall) {
        let earlier = self.failure.take().map(|(problem, _)| problem);
        let problem =
            earlier.unwrap_or_else(|| self.pace.explain(stall, &self.connection.transport));
        self.failure = Some((problem, 0));
    }

    /// Passes over what is left of the body, as far as it has been read already. Returns whether
    /// the next request's head comes next.
    pub(crate) fn finish(mut self) -> bool {
        if let Some(filling) = self.gathered.take() {
            self.connection.socket.end_filling(filling);
        }
        if self.intact && !self.is_done() {
            self.take_inbox();
        }
        self.intact && self.is_done()
    }
}
