//! Takes an HTTP/2 request's body from its inbox, when `Body` asks for it.

use std::io;

use tokio::time::{Instant, timeout};

use super::inbox::Status;
use super::stream::Http2Stream;
use crate::Problem;
use crate::http::Trailers;
use crate::io::Block;
use crate::transport::planner::{MAX_DELAY, Outlook, PROMPT_DELAY};

pub(crate) struct InboxReader<'a> {
    pub(crate) stream: &'a mut Http2Stream,
    received: u64,
    /// When the reader began on this half of a window, and what it had received by then.
    half: (Instant, u64),
}

impl<'a> InboxReader<'a> {
    pub(crate) fn new(stream: &'a mut Http2Stream) -> Self {
        Self {
            stream,
            received: 0,
            half: (Instant::now(), 0),
        }
    }

    pub(crate) fn received(&self) -> u64 {
        self.received
    }

    pub(crate) fn is_done(&self) -> bool {
        self.queued() == 0 && self.arrived_at().is_some()
    }

    pub(crate) fn failure(&self) -> Option<Problem> {
        match self.stream.inbox.status() {
            Status::Failed(problem) if self.queued() == 0 => Some(problem),
            _ => None,
        }
    }

    pub(crate) fn take_trailers(&mut self) -> Trailers {
        self.stream.inbox.trailers.take()
    }

    /// When the body's end reached this host, if it has.
    pub(crate) fn arrived_at(&self) -> Option<std::time::Instant> {
        match self.stream.inbox.status() {
            Status::Whole(time) => Some(time),
            _ => None,
        }
    }

    pub(crate) fn needs_no_wait(&self) -> bool {
        !self.stream.inbox.is_open()
    }

    /// For a read to `position` in its buffer, for which the inbox places what comes meanwhile.
    pub(crate) fn outlook(&self, position: usize, remaining: Option<u64>) -> Outlook {
        self.stream.inbox.position.set(position);
        Outlook {
            remaining,
            certain: usize::MAX,
            room: self.stream.shared.windows.borrow().step(),
            is_scarce: false,
        }
    }

    pub(crate) fn queued(&self) -> usize {
        self.stream.inbox.len()
    }

    pub(crate) async fn yield_turn(&self) {
        self.stream.shared.context.io.yield_turn().await;
    }

    /// Waits while the client has no window to send in, because its other streams' payload is unread.
    /// That time is not held against it.
    pub(crate) async fn wait_for_window(&self) {
        let Http2Stream { inbox, shared, .. } = &*self.stream;
        let is_used_up = || shared.queued.get() > shared.windows.borrow().connection() / 2;
        while inbox.len() == 0 && inbox.is_open() && is_used_up() {
            let _ = timeout(MAX_DELAY, self.wait_for(1)).await;
        }
    }

    pub(crate) async fn wait_for(&self, len: usize) -> io::Result<usize> {
        self.stream.inbox.wait_for(len).await;
        Ok(self.queued())
    }

    /// Payload that has had to wait on the heap is copied to `position` in a pool buffer.
    pub(crate) async fn read(&mut self, position: usize) -> Option<Block> {
        let Http2Stream { inbox, shared, .. } = &*self.stream;
        inbox.position.set(position);
        let block = match inbox.take_pooled() {
            Some(block) => block,
            None if inbox.len() == 0 => return None,
            None => {
                let io = &shared.context.io;
                let most = io.memory.buffer_len.saturating_sub(position);
                let mut block = io.empty_block(position, inbox.len().min(most)).await;
                inbox.copy_to(&mut block);
                block
            }
        };
        let now = Instant::now();
        self.received += block.bytes().len() as u64;
        shared.taken_at.set(now);
        // The windows grow if they are used up quickly.
        let mut windows = shared.windows.borrow_mut();
        let (time, len) = (now - self.half.0, self.received - self.half.1);
        if len >= windows.stream() as u64 / 2 {
            windows.note_half(time);
            let mebibytes = (len >> 20).max(1) as u32;
            inbox.is_fast.set(time / mebibytes < PROMPT_DELAY);
            self.half = (now, self.received);
            shared.bell.notify_one();
        }
        Some(block)
    }

    pub(crate) fn finish(self) -> bool {
        self.stream.inbox.discard();
        false
    }
}
