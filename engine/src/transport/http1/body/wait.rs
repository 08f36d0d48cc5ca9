//! Waits until a read of a body is worth its cost.
//!
//! Bytes of a known length gather in the socket. A slow chunked body has to be read to find its
//! end, so it gathers in a small buffer.

use std::pin::pin;
use std::time::Duration;

use tokio::time::Instant;

use super::Body;
use crate::io::SMALL_BUFFER_LEN;
use crate::transport::cadence::{MAX_DELAY, PROMPT_DELAY, SLOW_STEP, highest_mark};
use crate::transport::demand::{Demand, PAGE};
use crate::transport::http1::Connection;
use crate::transport::pace::Stall;

impl Body<'_> {
    pub(crate) async fn wait(&mut self, demand: Demand) {
        self.connection.socket.yield_turn().await;
        while self.failure.is_none()
            && self.connection.unused().is_empty()
            && !self.unframer.framing.is_done()
            && !(demand.is_watched && self.gathered.is_some())
        {
            match self.wait_once(demand).await {
                Ok(true) => return,
                Ok(false) => self.connection.socket.yield_turn().await,
                Err(stall) => self.fail(stall),
            }
        }
    }

    /// True if it is time to yield.
    async fn wait_once(&mut self, demand: Demand) -> Result<bool, Stall> {
        if self.is_resting {
            let socket = &mut self.connection.socket;
            self.pace
                .wait(Duration::MAX, pin!(socket.wait_while_silent()))
                .await?;
            self.is_resting = false;
        }
        let (mark, patience) = self.plan(demand);
        let is_ready = self.wait_for(mark, patience).await?;
        let can_wait = !is_ready && self.total.is_some() && !demand.is_urgent && self.received > 0;
        if can_wait && self.cadence.guess_rate(self.queued, Instant::now()) {
            return Ok(false);
        }
        if !is_ready && self.queued == 0 {
            let more = match self.gathered {
                Some(_) => self.time_left(demand),
                None => PROMPT_DELAY.saturating_sub(patience),
            };
            if !self.wait_for(1, more).await? {
                self.is_resting = self.gathered.is_none();
                return Ok(true);
            }
        }
        Ok(!self.gather(demand))
    }

    /// The bytes to wait for, and for how long.
    fn plan(&mut self, demand: Demand) -> (usize, Duration) {
        if demand.is_watched {
            return (1, self.pace.idle_timeout().min(MAX_DELAY));
        }
        if self.is_opening(demand) {
            return (1, PROMPT_DELAY);
        }
        let without_end = self.time_without_end(demand);
        let (socket, now) = (&mut self.connection.socket, Instant::now());
        let certain = socket.bytes_for(self.unframer.framing.least_remaining());
        let room = match &self.gathered {
            Some(filling) => filling.room(),
            None => self
                .connection
                .transport
                .io
                .memory
                .largest_read()
                .saturating_sub(demand.position.unwrap_or(0)),
        };
        let step = self.cadence.step(
            self.unframer.framing.remaining(),
            self.connection.transport.io.memory.sockets.is_scarce(),
        );
        let mut mark = step.min(room).max(1);
        let is_certain =
            self.total.is_some() || certain > self.cadence.bytes_in(PROMPT_DELAY).min(mark - 1);
        if without_end.is_some() {
            mark = SLOW_STEP.min(room).max(1);
        } else if is_certain {
            mark = mark.min(certain);
        }
        if mark > 4 * PAGE {
            let in_flight = self.cadence.bytes_in(socket.round_trip());
            let size = socket.grow_buffer(4 * mark + 8 * in_flight);
            mark = mark.min(highest_mark(size, in_flight));
        }
        let mut patience = match without_end {
            Some(time) => time,
            None if is_certain => self.cadence.patience(mark),
            None => self.cadence.patience_for_chunks(mark, self.received, now),
        };
        if self.gathered.is_some() {
            patience = patience.min(self.time_left(demand));
        }
        (
            mark,
            patience.min(demand.longest_delay(self.pace.idle_timeout())),
        )
    }

    /// For how much longer the body is not expected to end, if nobody is waiting for its bytes.
    fn time_without_end(&self, demand: Demand) -> Option<Duration> {
        let time = self.earliest_end?.checked_duration_since(Instant::now())?;
        (time > PROMPT_DELAY && !demand.is_urgent).then_some(time)
    }

    /// Until gathered bytes must be yielded.
    fn time_left(&self, demand: Demand) -> Duration {
        demand
            .longest_delay(self.pace.idle_timeout())
            .saturating_sub(self.yielded_at.elapsed())
    }

    pub(super) fn is_opening(&self, demand: Demand) -> bool {
        demand.is_opening(self.received, self.unframer.framing.remaining())
            && self.gathered.is_none()
            && self.time_without_end(demand).is_none()
    }

    /// False if the time ran out first.
    async fn wait_for(&mut self, len: usize, patience: Duration) -> Result<bool, Stall> {
        let Connection {
            socket, transport, ..
        } = &mut *self.connection;
        let woken = match patience {
            Duration::ZERO => None,
            _ => {
                self.pace
                    .wait(transport.align(patience), pin!(socket.wait_for(len)))
                    .await?
            }
        };
        self.queued = woken.unwrap_or_else(|| socket.queued());
        Ok(woken.is_some() || self.queued >= len)
    }

    /// Reads a slow chunked body into its small buffer. False if it is time to yield instead.
    fn gather(&mut self, demand: Demand) -> bool {
        let is_slow = self.total.is_none()
            && !demand.is_urgent
            && self.queued < SMALL_BUFFER_LEN
            && self.time_without_end(demand).is_none();
        let (socket, expected) = (
            &mut self.connection.socket,
            self.cadence.bytes_in(MAX_DELAY),
        );
        let begin = || {
            is_slow
                .then(|| socket.begin_slow_filling(demand.position?, expected))
                .flatten()
        };
        let Some(mut filling) = self.gathered.take().or_else(begin) else {
            return false;
        };
        self.fill(&mut filling);
        let has_room = !self.connection.socket.has_filled(&filling);
        self.gathered = Some(filling);
        has_room && self.time_left(demand) > PROMPT_DELAY
    }
}
