//! One worker's I/O resources. Only the counters and the memory budgets are shared with others.

use std::cell::Cell;
use std::io;
use std::rc::Rc;
use std::sync::Arc;

use tokio::sync::{Notify, Semaphore, oneshot};

use super::buffer::pool::{Buffer, Pool};
use super::counters::Counters;
use super::host::memory::{Memory, SMALL_BUFFER_LEN};
use super::host::threads::{Lane, Threads, panicked};
use super::net::arrival::StampClock;
use super::net::scratch::Scratch;
use super::ring::batch::{BatchRing, SUBMIT_PAUSE};
use super::ring::queue::Ring;
use super::write::group::GroupWriter;
use super::write::pipes::Pipes;

/// A request's own buffer, for when hooks and slow clients keep those of both pools.
const PRIVATE_BUFFER_LEN: usize = 48 << 10;
/// Beyond so many small buffers in use, a small read waits for a large one rather than touch more memory.
const SMALL_READS: usize = 48;

/// What the probe at start has seen to work.
#[derive(Clone, Copy, Debug, Default)]
pub(crate) struct Abilities {
    pub(crate) fixed_reads: bool,
    pub(crate) fixed_writes: bool,
    pub(crate) splices: bool,
    /// The unit of direct writes, or `None` where they are refused or pointless.
    pub(crate) alignment: Option<usize>,
}

pub(crate) struct Io {
    pub(super) ring: Option<Rc<Ring>>,
    pub(super) threads: Rc<Threads>,
    pub(super) groups: GroupWriter,
    /// Rung when the ring or the threads have been given work.
    bell: Rc<Notify>,
    pub(super) pool: Rc<Pool>,
    pub(super) small_pool: Rc<Pool>,
    pub(super) pipes: Rc<Pipes>,
    /// The largest reads go one at a time; `Socket::read_block` says why.
    pub(super) large_read: Semaphore,
    pub(super) abilities: Cell<Abilities>,
    pub(super) clock: StampClock,
    pub(super) scratch: Scratch,
    pub(crate) memory: Arc<Memory>,
    pub(crate) counters: Arc<Counters>,
}

impl Io {
    pub(super) fn new(
        has_ring: bool,
        make_batch_ring: impl FnOnce() -> io::Result<BatchRing> + Send + 'static,
        memory: Arc<Memory>,
        counters: Arc<Counters>,
    ) -> io::Result<Self> {
        let bell = Rc::<Notify>::default();
        let threads = Threads::start(Rc::clone(&bell))?;
        let make_ring = move || has_ring.then(make_batch_ring).transpose();
        Ok(Self {
            groups: GroupWriter::start(Arc::clone(&threads.pool), make_ring)?,
            ring: has_ring.then(|| Rc::new(Ring::new(Rc::clone(&bell)))),
            pool: Pool::new(memory.buffer_len, memory.buffers, &counters, |all| {
                &all.buffers_in_use
            })?,
            small_pool: Pool::new(SMALL_BUFFER_LEN, memory.small_buffers, &counters, |all| {
                &all.small_buffers_in_use
            })?,
            pipes: Rc::default(),
            large_read: Semaphore::new(1),
            abilities: Cell::default(),
            clock: StampClock::new(),
            scratch: Scratch::new(),
            threads,
            bell,
            memory,
            counters,
        })
    }

    pub(crate) fn abilities(&self) -> Abilities {
        self.abilities.get()
    }

    /// Hands work to the kernel and the threads. As a task of its own it runs after those that are
    /// ready now, so that their work goes in one batch, and before any of them runs again.
    pub(super) async fn dispatch_forever(self: Rc<Self>) {
        loop {
            self.bell.notified().await;
            self.threads.pool.dispatch();
            if self
                .ring
                .as_ref()
                .is_some_and(|ring| ring.submit_queued().is_err())
            {
                tokio::time::sleep(SUBMIT_PAUSE).await;
                self.bell.notify_one();
            }
        }
    }

    /// Runs a system call that may wait for the disk on another thread.
    pub(crate) async fn blocking<T: Send + 'static>(
        &self,
        lane: Lane,
        call: impl FnOnce() -> io::Result<T> + Send + 'static,
    ) -> io::Result<T> {
        self.counters.thread_reads.add((lane == Lane::Read).into());
        let (reply, result) = oneshot::channel();
        self.threads.detach(lane, move || drop(reply.send(call())));
        result.await.unwrap_or_else(panicked)
    }

    /// As `blocking`, where nobody can wait for the result.
    pub(crate) fn in_background(&self, lane: Lane, call: impl FnOnce() + Send + 'static) {
        self.threads.detach(lane, call);
    }

    /// Lets the worker's other connections run. Loops that may never have to wait call this.
    pub(crate) async fn yield_turn(&self) {
        tokio::task::consume_budget().await;
    }

    /// A buffer for the `len` bytes that are waiting, which may be shorter. It has room for more
    /// to come meanwhile, up to `most` in all. It waits for the disk, but never for a hook or a client.
    pub(super) async fn buffer(&self, len: usize, most: usize) -> Buffer {
        let is_small = len <= SMALL_BUFFER_LEN / 2;
        let len = most.min(match is_small {
            true => SMALL_BUFFER_LEN,
            false => len.max(self.memory.buffer_len),
        });
        let may_pass_queue = is_small && self.small_pool.in_use() < SMALL_READS;
        let at_once = || (self.pool.try_take(len)).or_else(|| self.small_pool.try_take(len));
        if let Some(buffer) = may_pass_queue.then(at_once).flatten() {
            return buffer;
        }
        for pool in [&self.pool, &self.small_pool] {
            if let Some(buffer) = pool.take(len).await {
                return buffer;
            }
        }
        Buffer::on_heap(vec![0; PRIVATE_BUFFER_LEN])
    }

    /// A buffer for up to `len` bytes that may be kept while a client sends more, if one is free.
    /// Most such bodies end soon, so the first get registered memory.
    pub(super) fn spare_buffer(&self, len: usize) -> Option<Buffer> {
        let large = || self.pool.try_take(len.min(self.memory.buffer_len));
        (self.pool.is_seldom_kept().then(large).flatten()).or_else(|| self.small_pool.try_take(len))
    }
}
