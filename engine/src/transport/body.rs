//! A request's body: yields the payload in one piece, where it can be written from. All that came
//! before a failure is yielded before it.
//!
//! When to read, how slow a client may be and how a body is cut off are decided here, for both
//! versions of HTTP. Each version's reader only waits for bytes and fetches them.

use std::pin::pin;
use std::rc::Rc;
use std::time::Duration;

use tokio::time::Instant;

use super::demand::{Demand, OPENING};
use super::http1::SocketReader;
use super::http2::InboxReader;
use super::pace::{Pace, Stall};
use super::planner::{MAX_DELAY, PROMPT_DELAY, Planner};
use crate::Problem;
use crate::api::Context;
use crate::http::{Head, Trailers};
use crate::io::{Block, SMALL_BUFFER_LEN, Writer};

/// The reads that a body may still have once it is cut off. They take what was left to gather.
const LAST_READS: u8 = 8;
/// The longest body of known length that gathers in a buffer.
const MAX_GATHERED: u64 = 8 * OPENING;

pub(crate) struct Body<'a> {
    reader: AnyReader<'a>,
    context: Rc<Context>,
    total: Option<u64>,
    expects_continue: bool,
    received: u64,
    is_done: bool,
    pace: Pace,
    planner: Planner,
    /// The unread bytes that the last wait saw.
    queued: usize,
    yielded_at: Instant,
    /// Whether the last wait ended because the client had fallen silent.
    is_resting: bool,
    /// Why the body cannot be finished, and the reads that may come before that is told.
    failure: Option<(Problem, u8)>,
}

// It lives once in each request's future, so boxing would only add an allocation.
#[allow(clippy::large_enum_variant)]
pub(super) enum AnyReader<'a> {
    Http1(SocketReader<'a>),
    Http2(InboxReader<'a>),
}

/// Evaluates one expression for whichever reader it is.
macro_rules! either {
    ($any:expr, $reader:ident => $expression:expr) => {
        match $any {
            AnyReader::Http1($reader) => $expression,
            AnyReader::Http2($reader) => $expression,
        }
    };
}

impl<'a> Body<'a> {
    pub(super) fn new(context: Rc<Context>, reader: AnyReader<'a>, head: &Head) -> Self {
        Self {
            total: head.framing.remaining(),
            expects_continue: head.expects_continue,
            received: 0,
            is_done: either!(&reader, reader => reader.is_done()),
            pace: Pace::new(&context),
            planner: Planner::new(Instant::now()),
            queued: 0,
            yielded_at: Instant::now(),
            is_resting: false,
            failure: None,
            reader,
            context,
        }
    }

    fn http1(&mut self) -> Option<&mut SocketReader<'a>> {
        match &mut self.reader {
            AnyReader::Http1(reader) => Some(reader),
            AnyReader::Http2(_) => None,
        }
    }

    pub(crate) fn total(&self) -> Option<u64> {
        self.total
    }

    pub(crate) fn is_empty(&self) -> bool {
        self.total == Some(0)
    }

    /// The payload bytes that have been read.
    pub(crate) fn received(&self) -> u64 {
        self.received
    }

    fn remaining(&self) -> Option<u64> {
        Some(self.total?.saturating_sub(self.received))
    }

    /// Whether all of the payload has been yielded.
    pub(crate) fn is_done(&self) -> bool {
        self.is_done
    }

    /// Refuses an upload that does not say where its body ends. By HTTP/1's rules that body is
    /// empty, and storing it would lose the file that the client may be about to send.
    pub(crate) fn require_length(&mut self, head: &Head) -> Result<(), Problem> {
        self.http1()
            .map_or(Ok(()), |reader| reader.require_length(head))
    }

    /// Starts the client's time, and asks a client that waits for leave to send.
    pub(crate) async fn begin(&mut self, idle_timeout: Duration) {
        self.pace = Pace::with_timeout(&self.context, idle_timeout);
        (self.planner, self.yielded_at) = (Planner::new(Instant::now()), Instant::now());
        if self.expects_continue && !self.is_done {
            self.send_interim(100, &[]).await;
        }
    }

    /// Sends a 1xx reply, whose headers must be valid. A client that has gone shows at the next
    /// read, after what it did send.
    pub(crate) async fn send_interim(&mut self, status: u16, headers: &[(&str, String)]) {
        match &mut self.reader {
            AnyReader::Http1(reader) => Box::pin(reader.send_interim(status, headers)).await,
            AnyReader::Http2(reader) => reader.stream.send_interim(status, headers),
        }
    }

    /// What has followed a body that [is done](Self::is_done).
    pub(crate) fn take_trailers(&mut self) -> Trailers {
        either!(&mut self.reader, reader => reader.take_trailers())
    }

    /// Has the time taken at which the body's end reaches this host. It must come before any read.
    pub(crate) fn time_end(&mut self) {
        if let Some(reader) = self.http1() {
            reader.is_timed = true;
        }
    }

    /// When the end of a body that [is done](Self::is_done) reached this host. Without
    /// [`time_end`](Self::time_end) it may be late.
    pub(crate) fn ended_at(&mut self) -> std::time::Instant {
        match &mut self.reader {
            AnyReader::Http1(reader) => reader.socket().arrived_at(),
            AnyReader::Http2(reader) => reader.arrived_at().unwrap_or(Instant::now().into()),
        }
    }

    /// Ends the body with `problem`, after the bytes that have reached this host.
    pub(crate) fn cut_off(&mut self, problem: Problem) {
        self.failure.get_or_insert((problem, LAST_READS));
    }

    pub(crate) fn is_cut_off(&self) -> bool {
        self.failure.is_some()
    }

    /// Allows no more reads. An earlier cause stays the one that is told.
    fn fail(&mut self, problem: Problem) {
        self.failure.get_or_insert((problem, 0)).1 = 0;
    }

    /// Waits until a read is worth its cost, or the client has just fallen silent. Dropping the
    /// future loses nothing.
    pub(crate) async fn wait(&mut self, demand: Demand) {
        loop {
            either!(&mut self.reader, reader => reader.yield_turn().await);
            if self.failure.is_some()
                || either!(&self.reader, reader => reader.needs_no_wait())
                || (demand.is_watched && self.is_gathering())
            {
                return self.is_resting = false;
            }
            match self.wait_once(demand).await {
                Ok(true) => return,
                Ok(false) => {}
                Err(stall) => self.fail(self.pace.explain(stall, &self.context)),
            }
        }
    }

    /// True if it is time to read.
    async fn wait_once(&mut self, demand: Demand) -> Result<bool, Stall> {
        if let AnyReader::Http2(reader) = &self.reader {
            reader.wait_for_window().await;
        }
        if self.is_resting {
            let any_byte = pin!(async {
                match &mut self.reader {
                    AnyReader::Http1(reader) => reader.socket().wait_while_silent().await,
                    AnyReader::Http2(reader) => reader.wait_for(1).await.map(drop),
                }
            });
            self.pace.wait(Duration::MAX, any_byte).await?;
            self.is_resting = false;
        }
        let (len, patience) = self.plan(demand);
        let is_ready = self.wait_for(len, patience).await?;
        let can_wait = !is_ready && self.total.is_some() && !demand.is_urgent && self.received > 0;
        if can_wait && self.planner.guess_rate(self.queued, Instant::now()) {
            return Ok(false);
        }
        if !is_ready && self.queued == 0 {
            let more = match self.is_gathering() {
                true => self.time_left(demand),
                false => PROMPT_DELAY.saturating_sub(patience),
            };
            if !self.wait_for(1, more).await? {
                self.is_resting = !self.is_gathering();
                return Ok(true);
            }
        }
        Ok(!self.gather(demand, is_ready))
    }

    /// The bytes to wait for, and for how long.
    fn plan(&mut self, demand: Demand) -> (usize, Duration) {
        if demand.is_watched {
            return (1, self.pace.idle_timeout().min(MAX_DELAY));
        } else if self.is_opening(demand) {
            return (1, PROMPT_DELAY);
        }
        let longest = match self.is_gathering() {
            true => self.time_left(demand),
            false => demand.longest_delay(self.pace.idle_timeout()),
        };
        let (remaining, position) = (self.remaining(), demand.position.unwrap_or(0));
        let now = Instant::now();
        match &mut self.reader {
            AnyReader::Http1(reader) => {
                let outlook = reader.outlook(position);
                let fit = |len, rate| reader.socket().make_room(len, rate);
                self.planner.plan(outlook, longest, now, fit)
            }
            AnyReader::Http2(reader) => {
                let outlook = reader.outlook(position, remaining);
                self.planner.plan(outlook, longest, now, |len, _| len)
            }
        }
    }

    /// False if the time ran out first.
    async fn wait_for(&mut self, len: usize, patience: Duration) -> Result<bool, Stall> {
        let patience = self.planner.align(patience, Instant::now());
        either!(&mut self.reader, reader => {
            let woken = match patience {
                Duration::ZERO => None,
                _ => self.pace.wait(patience, pin!(reader.wait_for(len))).await?,
            };
            self.queued = woken.unwrap_or_else(|| reader.queued());
            Ok(woken.is_some() || self.queued >= len)
        })
    }

    /// Two kinds of body gather in a buffer: a slow chunked one, which has to be read to find its end,
    /// and a short one that has filled a new socket's window, so that its file is still made in one
    /// step. False if it is time to yield instead.
    fn gather(&mut self, demand: Demand, is_ready: bool) -> bool {
        let queued = self.queued;
        let len = match self.remaining() {
            None if self.planner.bytes_in(MAX_DELAY) > SMALL_BUFFER_LEN => {
                Some(2 * SMALL_BUFFER_LEN)
            }
            None => Some(SMALL_BUFFER_LEN),
            Some(rest) => {
                let is_short = self.received <= OPENING && rest <= MAX_GATHERED;
                (is_short && is_ready && (queued as u64) < rest).then_some(rest as usize)
            }
        };
        let plan = demand.position.zip(len).filter(|_| !demand.is_urgent);
        let has_room = (self.http1()).is_some_and(|one| one.gather(plan, queued));
        self.account(true);
        has_room && self.time_left(demand) > PROMPT_DELAY
    }

    fn is_gathering(&self) -> bool {
        matches!(&self.reader, AnyReader::Http1(reader) if reader.is_gathering())
    }

    /// Until gathered bytes must be yielded.
    fn time_left(&self, demand: Demand) -> Duration {
        let longest = demand.longest_delay(self.pace.idle_timeout());
        longest.saturating_sub(self.yielded_at.elapsed())
    }

    fn is_opening(&self, demand: Demand) -> bool {
        demand.is_opening(self.received, self.remaining()) && !self.is_gathering()
    }

    /// Takes what has come, without waiting for the client. `None` means that nothing has.
    pub(crate) async fn read(&mut self, demand: Demand) -> Result<Option<Block>, Problem> {
        let may_read = match &mut self.failure {
            Some((_, reads)) => {
                self.queued = either!(&self.reader, reader => reader.queued());
                reads.checked_sub(1).map(|left| *reads = left).is_some()
            }
            None => !self.is_resting,
        };
        let (is_opening, position) = (self.is_opening(demand), demand.position.unwrap_or(0));
        let mut block = self.http1().and_then(SocketReader::take_held);
        let shows_rate = block.is_none() && !is_opening;
        if block.is_none() && may_read {
            block = match &mut self.reader {
                AnyReader::Http1(reader) if is_opening => reader.read_little(),
                AnyReader::Http1(reader) => reader.read(position, self.queued).await,
                AnyReader::Http2(reader) => reader.read(position).await,
            };
        }
        self.account(shows_rate);
        (self.queued, self.yielded_at) = (0, Instant::now());
        block.take_if(|block| block.bytes().is_empty());
        match (block, &self.failure) {
            (None, Some((problem, 0))) if !self.is_done => Err(problem.clone()),
            (block, _) => Ok(block),
        }
    }

    /// Moves what the last wait has brought to `writer`, unseen. `None` means that it must be read.
    pub(crate) async fn splice(&mut self, writer: &mut Writer) -> Result<Option<usize>, Problem> {
        let (may_splice, queued) = (self.total.is_some() && self.failure.is_none(), self.queued);
        let Some(reader) = self.http1().filter(|_| may_splice) else {
            return Ok(None);
        };
        let moved = reader.splice(writer, queued).await?;
        self.queued = moved.map_or(queued, |_| 0);
        self.account(true);
        Ok(moved)
    }

    /// Takes over what the reader has found since the last call.
    fn account(&mut self, shows_rate: bool) {
        let (received, is_done, failure) = either!(&self.reader, reader => {
            (reader.received(), reader.is_done(), reader.failure())
        });
        let len = (received - self.received) as usize;
        (self.received, self.is_done) = (received, is_done);
        self.pace.earn(len);
        if shows_rate && len > 0 {
            self.planner.note_read(len, Instant::now());
        }
        if let Some(problem) = failure {
            self.fail(problem);
        }
    }

    /// Whether the body has any payload. It is lost if it has.
    pub(crate) async fn has_payload(&mut self, idle_timeout: Duration) -> Result<bool, Problem> {
        if let Some(total) = self.total {
            return Ok(total > 0);
        }
        self.begin(idle_timeout).await;
        while !self.is_done {
            self.wait(Demand::NO_FILE).await;
            if self.read(Demand::NO_FILE).await?.is_some() {
                return Ok(true);
            }
        }
        Ok(false)
    }

    /// Passes over what is left. Returns whether another request could follow it.
    pub(crate) fn finish(self) -> bool {
        either!(self.reader, reader => reader.finish())
    }
}
