//! An HTTP/2 request's body, copied from its inbox when enough has gathered there.
//! `transport::Body` documents the methods that it shares with HTTP/1's.

use std::pin::pin;
use std::time::Duration;

use tokio::time::{Instant, timeout};

use super::inbox::Status;
use super::shared::Shared;
use super::stream::Stream;
use crate::Problem;
use crate::http::{Head, Trailers};
use crate::io::Block;
use crate::transport::cadence::{MAX_DELAY, PROMPT_DELAY};
use crate::transport::demand::{Demand, LAST_READS, SMALL_READ, to_whole_page};
use crate::transport::pace::{Pace, Stall};

pub(crate) struct Body<'a> {
    stream: &'a mut Stream,
    total: Option<u64>,
    pub(crate) received: u64,
    pace: Pace,
    /// When the reader began on this half of a window, and what it had received by then.
    half: (Instant, u64),
    /// Whether the reader has been told that the client is silent.
    is_resting: bool,
    /// Why the server has ended it, and the reads that may come before that is told.
    cut: Option<(Problem, u8)>,
    /// When the end reached this host, once it has been read. It is then too late to cancel.
    done: Option<std::time::Instant>,
}

/// Counts as a reader that waits for the client, until it is dropped.
struct Waiting<'a>(&'a Shared);

impl<'a> Waiting<'a> {
    fn new(shared: &'a Shared) -> Self {
        // The connection may have left bytes in the socket for want of a reader.
        if shared.waiting.replace(shared.waiting.get() + 1) == 0 && shared.queued.get() > 0 {
            shared.bell.notify_one();
        }
        Self(shared)
    }
}

impl Drop for Waiting<'_> {
    fn drop(&mut self) {
        self.0.waiting.update(|count| count - 1);
    }
}

impl<'a> Body<'a> {
    pub(crate) fn new(stream: &'a mut Stream, head: &Head) -> Self {
        let bounds = stream.shared.transport.bounds;
        let mut body = Self {
            stream,
            total: head.framing.remaining(),
            received: 0,
            pace: bounds.pace(),
            half: (Instant::now(), 0),
            is_resting: false,
            cut: None,
            done: None,
        };
        body.look_for_end();
        body
    }

    pub(crate) fn begin(&mut self, idle_timeout: Duration) {
        self.pace = Pace::new(idle_timeout, self.stream.shared.transport.bounds.min_rate);
    }

    pub(crate) fn send_interim(&mut self, status: u16, headers: &[(&str, String)]) {
        self.stream.send_interim(status, headers);
    }

    pub(crate) fn is_done(&self) -> bool {
        self.done.is_some()
    }

    pub(crate) fn take_trailers(&mut self) -> Trailers {
        self.stream.inbox.take_trailers()
    }

    pub(crate) fn has_arrived(&self) -> bool {
        self.is_done() || matches!(self.stream.inbox.status(), Status::Whole(_))
    }

    pub(crate) fn arrived_at(&self) -> std::time::Instant {
        match (self.done, self.stream.inbox.status()) {
            (Some(time), _) | (None, Status::Whole(time)) => time,
            _ => std::time::Instant::now(),
        }
    }

    pub(crate) fn cut_off(&mut self, problem: Problem) {
        self.cut.get_or_insert((problem, LAST_READS));
    }

    pub(crate) fn is_cut_off(&self) -> bool {
        self.cut.is_some() || matches!(self.stream.inbox.status(), Status::Failed(_))
    }

    fn is_opening(&self, demand: Demand) -> bool {
        let remaining = self.total.map(|len| len.saturating_sub(self.received));
        demand.is_opening(self.received, remaining)
    }

    pub(crate) async fn wait(&mut self, demand: Demand) {
        self.stream.shared.transport.io.yield_turn().await;
        if self.cut.is_none()
            && let Err(stall) = self.gather(demand).await
        {
            let problem = self.pace.explain(stall, &self.stream.shared.transport);
            self.cut = Some((problem, 0));
        }
    }

    async fn gather(&mut self, demand: Demand) -> Result<(), Stall> {
        if self.is_resting {
            self.wait_for(1, Duration::MAX).await?;
        }
        let longest_delay = demand.longest_delay(self.pace.idle_timeout());
        if demand.is_watched || self.is_opening(demand) {
            self.wait_for(1, longest_delay).await?;
        } else {
            let step = self.stream.shared.windows.borrow().step();
            self.wait_for(step, longest_delay).await?;
        }
        self.is_resting = self.stream.inbox.len() == 0;
        Ok(())
    }

    async fn wait_for(&mut self, len: usize, patience: Duration) -> Result<(), Stall> {
        let Stream { inbox, shared, .. } = &*self.stream;
        if inbox.len() >= len || !inbox.is_open() {
            return Ok(());
        }
        let _waiting = Waiting::new(shared);
        // A client has no window to send in while its other streams' payload is unread.
        let is_crowded_out =
            || inbox.len() == 0 && shared.queued.get() > shared.windows.borrow().connection() / 2;
        while is_crowded_out() && inbox.is_open() {
            let _ = timeout(MAX_DELAY.min(patience).max(PROMPT_DELAY), inbox.wait_for(1)).await;
            if patience != Duration::MAX {
                return Ok(());
            }
        }
        let gathered = async {
            inbox.wait_for(len).await;
            Ok(())
        };
        self.pace.wait(patience, pin!(gathered)).await.map(drop)
    }

    pub(crate) async fn read(&mut self, demand: Demand) -> Result<Option<Block>, Problem> {
        let may_read = match &mut self.cut {
            Some((_, reads)) => reads.checked_sub(1).map(|left| *reads = left).is_some(),
            None => true,
        };
        let block = match may_read && self.stream.inbox.len() > 0 {
            true => Some(self.copy(demand).await),
            false => None,
        };
        self.look_for_end();
        match (&self.cut, self.stream.inbox.status()) {
            _ if block.is_some() || self.is_done() => Ok(block),
            (Some((problem, _)), _) => Err(problem.clone()),
            (None, Status::Failed(problem)) => Err(problem),
            (None, _) => Ok(None),
        }
    }

    async fn copy(&mut self, demand: Demand) -> Block {
        let Stream { inbox, shared, .. } = &*self.stream;
        let io = &shared.transport.io;
        let block = if self.is_opening(demand) {
            let mut bytes = Vec::with_capacity(inbox.len().min(SMALL_READ));
            inbox.take(bytes.capacity(), |run| bytes.extend_from_slice(run));
            bytes.into()
        } else {
            let position = demand.position.unwrap_or(0);
            let expected = inbox
                .len()
                .min(io.memory.buffer_len.saturating_sub(position));
            let mut block = io.empty_block(position, expected).await;
            let len = match inbox.len() {
                len if len >= block.room() => block.room(),
                len if inbox.is_open() => to_whole_page(position, len),
                len => len,
            };
            inbox.take(len, |run| block.append(run));
            block
        };
        self.account(block.bytes().len());
        block
    }

    fn account(&mut self, len: usize) {
        let (shared, now) = (&self.stream.shared, Instant::now());
        (self.received, self.is_resting) = (self.received + len as u64, false);
        self.pace.earn(len);
        shared.transport.io.counters.copied.add(len);
        shared.taken_at.set(now);
        let mut windows = shared.windows.borrow_mut();
        if self.received - self.half.1 >= windows.stream() as u64 / 2 {
            windows.note_half(now - self.half.0);
            self.half = (now, self.received);
            shared.bell.notify_one();
        }
    }

    fn look_for_end(&mut self) {
        if let (Status::Whole(time), 0) = (self.stream.inbox.status(), self.stream.inbox.len()) {
            self.done = Some(time);
        }
    }

    pub(crate) fn finish(self) -> bool {
        self.stream.inbox.discard();
        false
    }
}
