//! Reads a request's body, a buffer or a splice at a time, and hands its payload to a consumer.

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
/// A body of unknown length has the disk's free space checked this often.
const SPACE_CHECK_STEP: u64 = 1 << 20;

/// What takes a body's payload.
pub(crate) trait Consumer {
    /// The next bytes. If they lie in `block`, they may be kept until the next `pause`.
    async fn take(&mut self, bytes: &[u8], block: Option<&Rc<Block>>) -> Result<(), Problem>;

    /// Comes after each read. Unless the body is complete, the consumer must let go of the block.
    async fn pause(&mut self, progress: Progress, complete: bool) -> Result<(), Problem>;

    fn check_space(&self) -> Result<(), Problem>;

    /// Where in its buffer the next read should start, if a file is being written.
    fn placement(&mut self) -> Option<usize>;

    /// The file that the next bytes may be spliced to unseen, if any.
    fn splice_target(&mut self) -> Option<&mut Writer>;

    fn spliced(&mut self, _len: usize) -> Result<(), Problem> {
        Ok(())
    }

    /// Says, as early as it can be known, whether all of the body has arrived.
    fn set_arrived(&mut self, _arrived: bool) {}

    /// Ends when the body should be given up. That is heeded only between reads.
    fn interrupted(&self) -> impl Future<Output = Problem> {
        std::future::pending()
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
}

/// What a wait has brought.
enum Waited {
    Enough,
    /// The number of bytes, where that can be known.
    Less(Option<usize>),
}

impl<'a> Body<'a> {
    pub(crate) fn new(connection: &'a mut Connection, head: &Head) -> Self {
        Self {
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

    /// Feeds the whole body to `consumer`.
    pub(crate) async fn pump(
        &mut self,
        idle_timeout: Duration,
        consumer: &mut impl Consumer,
    ) -> Result<(), Problem> {
        let transport = Rc::clone(&self.connection.transport);
        let new_pace = || Pace::new(idle_timeout, transport.bounds.min_rate);
        let mut pace = new_pace();
        if self.expects_continue && !self.framing.is_done() {
            // A client that has gone shows at the first read, after what it did send.
            let _ = self.connection.send_interim(CONTINUE, new_pace()).await;
        }
        while !self.framing.is_done() {
            let before = self.received;
            // If this future is dropped or fails in mid-step, the place in the stream is unknown.
            self.intact = false;
            match self.step(&mut pace, consumer).await {
                Ok(result) => result?,
                Err(Stall::Broken(error)) if error.kind() == ErrorKind::WouldBlock => {
                    transport.io.yield_turn().await;
                    continue;
                }
                Err(stall) => return Err(pace.explain(stall, &transport)),
            }
            pace.earn((self.received - before) as usize);
            let progress = Progress {
                bytes: self.received,
                total: self.total,
                part: 0,
            };
            consumer.pause(progress, self.framing.is_done()).await?;
            if self.total.is_none() && self.received / SPACE_CHECK_STEP > before / SPACE_CHECK_STEP
            {
                consumer.check_space()?;
            }
            transport.io.yield_turn().await;
        }
        Ok(())
    }

    /// Moves one batch of bytes. The outer error is the connection's, the inner one the request's.
    async fn step(
        &mut self,
        pace: &mut Pace,
        consumer: &mut impl Consumer,
    ) -> Result<Result<(), Problem>, Stall> {
        if !self.connection.unused().is_empty() {
            return Ok(self.take_inbox(consumer).await);
        }
        let splices =
            self.total.is_some() && !self.connection.is_tls() && consumer.splice_target().is_some();
        let placement = if splices {
            Some(0)
        } else {
            consumer.placement()
        };
        let position = placement.unwrap_or(0);
        let remaining = self.framing.remaining().unwrap_or(u64::MAX);
        // A file that begins in the middle of a buffer has that much go through the page cache.
        let seeks_file = placement.is_none() && self.received < OPENING && remaining > 8 * OPENING;
        let room = if seeks_file { 1 } else { BUFFER_LEN - position };
        let mut len = remaining.min(room as u64) as usize;
        let arrival = tokio::select! {
            biased;
            problem = consumer.interrupted() => return Ok(Err(problem)),
            arrival = self.wait(pace, len) => arrival?,
        };
        match arrival {
            _ if seeks_file => return self.read_small(consumer).await,
            Waited::Enough => consumer.set_arrived(len as u64 == remaining),
            Waited::Less(Some(queued)) if queued <= SMALL_READ / 2 => {
                return self.read_small(consumer).await;
            }
            Waited::Less(Some(queued))
                if queued < len && queued >= 16 * PAGE && self.total.is_some() =>
            {
                len = queued - (position + queued) % PAGE
            }
            Waited::Less(_) => {}
        }
        if splices && let Some(writer) = consumer.splice_target() {
            if let Err(error) = writer.prepare_splice().await {
                return Ok(Err(Problem::storage(error)));
            }
            if let Some(moved) = writer.splice(&self.connection.socket, len).await {
                let moved = moved
                    .inspect_err(|_| consumer.set_arrived(false))
                    .map_err(Stall::Broken)?;
                self.advance(Framing::Length(remaining - moved as u64), moved, consumer);
                return Ok(if moved == 0 {
                    Err(connection_lost(None))
                } else {
                    consumer.spliced(moved)
                });
            }
        }
        let read = self.connection.socket.read_block(position, len).await;
        let block = read
            .inspect_err(|_| consumer.set_arrived(false))
            .map_err(Stall::Broken)?;
        Ok(self.take_block(&Rc::new(block), consumer).await)
    }

    async fn wait(&mut self, pace: &mut Pace, len: usize) -> Result<Waited, Stall> {
        let socket = &mut self.connection.socket;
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
            return Ok(Waited::Enough);
        }
        pace.wait(Duration::MAX, pin!(socket.wait_for(1))).await?;
        Ok(Waited::Less(socket.queued_plaintext()))
    }

    async fn read_small(
        &mut self,
        consumer: &mut impl Consumer,
    ) -> Result<Result<(), Problem>, Stall> {
        Ok(match self.connection.read_small().map_err(Stall::Broken)? {
            0 => Err(connection_lost(None)),
            _ => self.take_inbox(consumer).await,
        })
    }

    async fn take_inbox(&mut self, consumer: &mut impl Consumer) -> Result<(), Problem> {
        let (framing, len, payload) = measure(self.framing, self.connection.unused())?;
        let before = self.advance(framing, payload, consumer);
        self.intact = false;
        let fed = feed(before, &self.connection.unused()[..len], None, consumer).await;
        self.connection.consume(len);
        self.intact = true;
        fed
    }

    async fn take_block(
        &mut self,
        block: &Rc<Block>,
        consumer: &mut impl Consumer,
    ) -> Result<(), Problem> {
        if block.bytes().is_empty() {
            return Err(connection_lost(None));
        }
        let (framing, len, payload) = measure(self.framing, block.bytes())?;
        let before = self.advance(framing, payload, consumer);
        let (own, next_request) = block.bytes().split_at(len);
        self.intact = self.connection.keep(next_request);
        feed(before, own, Some(block), consumer).await
    }

    /// Moves past `payload` bytes, and returns the framing as it was.
    fn advance(
        &mut self,
        framing: Framing,
        payload: usize,
        consumer: &mut impl Consumer,
    ) -> Framing {
        self.received += payload as u64;
        self.intact = true;
        consumer.set_arrived(framing.is_done());
        std::mem::replace(&mut self.framing, framing)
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

async fn feed(
    mut framing: Framing,
    mut bytes: &[u8],
    block: Option<&Rc<Block>>,
    consumer: &mut impl Consumer,
) -> Result<(), Problem> {
    while let Some(run) = framing.next(&mut bytes)? {
        consumer.take(run, block).await?;
    }
    Ok(())
}
