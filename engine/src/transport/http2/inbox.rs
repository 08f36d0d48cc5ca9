//! The payload that has come for one stream, and whether more will.
//!
//! Payload is copied out of h2's buffers while it is still in the processor's cache, if possible to
//! a pool buffer that it can be written from. Blocks on the heap grow with what the inbox holds, so
//! they take at most twice the memory of their payload.

use std::cell::{Cell, RefCell};
use std::collections::VecDeque;
use std::rc::Rc;
use std::task::{Context, Poll, Waker};
use std::time::Instant;

use h2::RecvStream;
use tokio::sync::Notify;

use super::shared::SharedState;
use crate::Problem;
use crate::api::ProblemKind;
use crate::http::Trailers;
use crate::io::{Block, SMALL_BUFFER_LEN};

/// A body that is known to have at most this length gets no pool buffer to wait in.
const LARGEST_ON_HEAP: usize = 16 << 10;

#[derive(Clone)]
pub(super) enum Status {
    Open,
    /// Its end reached this host then.
    Whole(Instant),
    Failed(Problem),
}

pub(super) struct Inbox {
    /// `None` once the stream's task has ended.
    source: RefCell<Option<RecvStream>>,
    status: RefCell<Status>,
    blocks: RefCell<VecDeque<Block>>,
    /// The bytes in those, and all that have come.
    len: Cell<usize>,
    arrived: Cell<u64>,
    /// The body's length, if the head gives it.
    pub(super) total: Option<u64>,
    /// Where in its buffer the reader wants the first unread byte.
    pub(super) position: Cell<usize>,
    /// Whether the body comes fast enough to fill a large buffer soon.
    pub(super) is_fast: Cell<bool>,
    pub(super) trailers: Cell<Trailers>,
    /// Whether the client wants no reply. A body that had ended by then is still whole.
    pub(super) is_reset: Cell<bool>,
    /// Whether payload is thrown away as it comes.
    is_discarding: Cell<bool>,
    /// The bytes that the reader waits for, and the bell that wakes it.
    awaited: Cell<usize>,
    bell: Notify,
    shared: Rc<SharedState>,
}

impl Inbox {
    pub(super) fn new(
        shared: &Rc<SharedState>,
        source: RecvStream,
        total: Option<u64>,
        status: Status,
    ) -> Rc<Self> {
        Rc::new(Self {
            source: RefCell::new(Some(source)),
            status: RefCell::new(status),
            blocks: RefCell::default(),
            len: Cell::new(0),
            arrived: Cell::new(0),
            total,
            position: Cell::new(0),
            is_fast: Cell::new(false),
            trailers: Cell::default(),
            is_reset: Cell::new(false),
            is_discarding: Cell::new(false),
            awaited: Cell::new(0),
            bell: Notify::new(),
            shared: Rc::clone(shared),
        })
    }

    /// The bytes that can be taken.
    pub(super) fn len(&self) -> usize {
        self.len.get()
    }

    pub(super) fn status(&self) -> Status {
        self.status.borrow().clone()
    }

    /// Whether more is to come.
    pub(super) fn is_open(&self) -> bool {
        matches!(*self.status.borrow(), Status::Open) && self.source.borrow().is_some()
    }

    /// Whether its reader waits for the client.
    pub(super) fn is_awaited(&self) -> bool {
        self.len() < self.awaited.get() && self.is_open()
    }

    /// The bytes that have yet to reach the connection, if that is known.
    pub(super) fn to_come(&self) -> Option<u64> {
        Some(self.total?.saturating_sub(self.arrived.get()))
    }

    /// Takes what h2 has for the stream. An end in that reached this host at `time`.
    pub(super) fn fill(&self, time: Instant) {
        let context = &mut Context::from_waker(Waker::noop());
        while self.is_open()
            && let Some(source) = &mut *self.source.borrow_mut()
            && let Poll::Ready(next) = source.poll_data(context)
        {
            match next {
                Some(Ok(payload)) if self.is_discarding.get() => {
                    let _ = source.flow_control().release_capacity(payload.len());
                }
                Some(Ok(payload)) => self.push(&payload),
                Some(Err(error)) => self.end(Status::Failed(explain(&error))),
                None => {
                    let mut trailers = Trailers::default();
                    if let Poll::Ready(Ok(Some(fields))) = source.poll_trailers(context) {
                        for (name, value) in &fields {
                            trailers.add(name.as_str(), value.as_bytes());
                        }
                    }
                    self.trailers.set(trailers);
                    self.end(Status::Whole(time));
                }
            }
        }
        if self.len() >= self.awaited.get() {
            self.bell.notify_waiters();
        }
    }

    fn push(&self, payload: &[u8]) {
        let mut blocks = self.blocks.borrow_mut();
        let room = blocks.back().map_or(0, Block::room);
        let (front, rest) = payload.split_at(room.min(payload.len()));
        blocks
            .back_mut()
            .into_iter()
            .for_each(|last| last.append(front));
        if !rest.is_empty() {
            let mut block = self.new_block(self.len() + front.len(), rest.len());
            block.append(rest);
            blocks.push_back(block);
        }
        self.len.update(|len| len + payload.len());
        self.arrived.update(|len| len + payload.len() as u64);
        self.shared.queued.update(|len| len + payload.len());
        // Once into h2's buffer, and once out of it.
        let counters = &self.shared.context.io.counters;
        counters.copied.add(2 * payload.len());
    }

    /// A block for at least `len` bytes of one frame, which follow `held` unread ones.
    fn new_block(&self, held: usize, len: usize) -> Block {
        let is_large = self.total.is_none_or(|len| len > LARGEST_ON_HEAP as u64);
        let guess = self.arrived.get().max(SMALL_BUFFER_LEN as u64 * 3 / 4);
        let expected = (self.to_come().unwrap_or(guess) as usize).max(len);
        let (io, position) = (&self.shared.context.io, self.position.get() + held);
        let pooled = is_large.then(|| io.spare_block(position, expected, self.is_fast.get()));
        (pooled.flatten()).unwrap_or_else(|| Block::on_heap(held.min(LARGEST_ON_HEAP).max(len)))
    }

    pub(super) fn end(&self, status: Status) {
        self.status.replace(status);
        self.bell.notify_waiters();
    }

    /// Waits until `len` bytes can be taken, or no more will come.
    pub(super) async fn wait_for(&self, len: usize) {
        self.awaited.set(len);
        // The connection may have left bytes in the socket for want of a reader.
        if self.is_awaited() && self.shared.has_ample_payload() {
            self.shared.bell.notify_one();
        }
        while self.len() < len && self.is_open() {
            self.bell.notified().await;
        }
    }

    /// The first block, if it can be written from.
    pub(super) fn take_pooled(&self) -> Option<Block> {
        let first = (self.blocks.borrow_mut()).pop_front_if(|block| block.is_pooled());
        first.inspect(|block| self.release(block.bytes().len()))
    }

    /// Moves as much payload to `target` as fits.
    pub(super) fn copy_to(&self, target: &mut Block) {
        let len = self.len().min(target.room());
        let (mut blocks, mut left) = (self.blocks.borrow_mut(), len);
        while let Some(block) = blocks.front_mut().filter(|_| left > 0) {
            let taken = block.bytes().len().min(left);
            target.append(block.take_front(taken));
            left -= taken;
            blocks.pop_front_if(|block| block.bytes().is_empty());
        }
        self.shared.context.io.counters.copied.add(len);
        self.release(len);
    }

    /// Counts `len` bytes as taken, and lets the client send as many more.
    fn release(&self, len: usize) {
        self.awaited.set(0);
        self.len.update(|held| held - len);
        self.position.update(|position| position + len);
        self.shared.queued.update(|queued| queued - len);
        if let Some(source) = &mut *self.source.borrow_mut() {
            let _ = source.flow_control().release_capacity(len);
        }
    }

    /// Throws away what has come and will come, and lets the client go on sending.
    pub(super) fn discard(&self) {
        self.is_discarding.set(true);
        self.blocks.take();
        self.release(self.len());
    }

    /// Gives the stream's window back to the connection.
    pub(super) fn close(&self) {
        self.discard();
        self.source.take();
    }
}

fn explain(error: &h2::Error) -> Problem {
    match error.is_library() {
        true => {
            let detail = format!("the body's frames break HTTP/2's rules or its length: {error}");
            Problem::of(ProblemKind::MalformedFraming, detail)
        }
        false => {
            let detail = format!("the stream ended before the request's body did: {error}");
            Problem::of(ProblemKind::IncompleteBody, detail)
        }
    }
}
