//! A fixed set of equal buffers, cut from one huge-page-backed mapping.
//!
//! The pool never grows. A buffer has one owner at a time and returns to the pool when that owner
//! drops it. The disk gives its buffers back sooner or later, so they are worth waiting for. Those
//! that a request keeps, for a slow client or a hook, are not.
//!
//! Two neighbours can be taken as one, for a client that brings enough to fill both.

use std::cell::{Cell, RefCell};
use std::collections::BTreeSet;
use std::io;
use std::ops::Range;
use std::pin::pin;
use std::ptr::{self, NonNull};
use std::rc::Rc;
use std::sync::Arc;

use rustix::mm::{self, Advice, MapFlags, ProtFlags};
use tokio::sync::{Notify, Semaphore, SemaphorePermit};
use tokio_uring::buf::fixed::FixedBufRegistry;
use tokio_uring::buf::{IoBuf, IoBufMut};

use crate::io::counters::{Counter, Counters};

/// The kernel pins, and charges for, whole huge pages.
pub(in crate::io) const HUGE_PAGE: usize = 2 << 20;

const MIN_FOR_PAIRS: usize = 8;

pub(in crate::io) struct Pool {
    mapping: NonNull<u8>,
    /// The first huge-page boundary in the mapping.
    base: NonNull<u8>,
    buffer_len: usize,
    count: usize,
    /// The lowest is taken first: it is the likeliest to be registered and in the cache.
    free: RefCell<BTreeSet<usize>>,
    turns: Semaphore,
    /// The buffers that requests keep, and a bell for when those become the majority.
    kept: Cell<usize>,
    mostly_kept: Notify,
    /// How many buffers, from the first, the ring knows as its registered region 0.
    registered: Cell<usize>,
    counters: Arc<Counters>,
    in_use: fn(&Counters) -> &Counter,
}

impl Pool {
    /// A buffer takes memory when it is first used, or registered.
    pub(in crate::io) fn new(
        buffer_len: usize,
        count: usize,
        counters: &Arc<Counters>,
        in_use: fn(&Counters) -> &Counter,
    ) -> io::Result<Rc<Self>> {
        let (len, access) = (buffer_len * count, ProtFlags::READ | ProtFlags::WRITE);
        // SAFETY: the kernel picks the address, so no existing mapping is affected.
        let mapping = unsafe {
            mm::mmap_anonymous(ptr::null_mut(), len + HUGE_PAGE, access, MapFlags::PRIVATE)
        }?;
        let mapping = NonNull::new(mapping.cast::<u8>()).ok_or(io::ErrorKind::OutOfMemory)?;
        // SAFETY: the mapping has one spare huge page, and the offset is less than that.
        let base = unsafe { mapping.add(mapping.addr().get().wrapping_neg() % HUGE_PAGE) };
        // SAFETY: the range lies in the mapping, and this advice keeps its contents. A refusal
        // only costs speed.
        let _ = unsafe { mm::madvise(base.as_ptr().cast(), len, Advice::LinuxHugepage) };
        Ok(Rc::new(Self {
            mapping,
            base,
            buffer_len,
            count,
            free: RefCell::new((0..count).collect()),
            turns: Semaphore::new(count),
            kept: Cell::new(0),
            mostly_kept: Notify::new(),
            registered: Cell::new(0),
            counters: Arc::clone(counters),
            in_use,
        }))
    }

    /// Registers as much of the first `len` bytes as the kernel allows with this thread's ring.
    pub(in crate::io) fn register(self: &Rc<Self>, len: usize) {
        let mut count = self.count.min(len / self.buffer_len);
        while count > 0 {
            let region = Region {
                pool: Rc::clone(self),
                len: count * self.buffer_len,
            };
            if FixedBufRegistry::new([region]).register().is_ok() {
                self.registered.set(count);
                return self.counters.buffers_registered.add(count);
            }
            count /= 2;
        }
    }

    pub(in crate::io) fn in_use(&self) -> usize {
        self.count - self.free.borrow().len()
    }

    /// How many buffers to take for `len` bytes. A small pool has no pairs to spare.
    fn width(&self, len: usize) -> u32 {
        if len > self.buffer_len && self.count >= MIN_FOR_PAIRS {
            2
        } else {
            1
        }
    }

    /// A free buffer for about `len` bytes. The last eighth go out singly.
    pub(in crate::io) fn try_take(self: &Rc<Self>, len: usize) -> Option<Buffer> {
        let width = if 8 * self.turns.available_permits() > self.count {
            self.width(len)
        } else {
            1
        };
        self.redeem(self.turns.try_acquire_many(width).ok()?)
    }

    /// Waits for a buffer for about `len` bytes, unless most are kept by requests.
    pub(in crate::io) async fn take(self: &Rc<Self>, len: usize) -> Option<Buffer> {
        {
            let mut turn = pin!(self.turns.acquire_many(self.width(len)));
            while !self.is_mostly_kept() {
                tokio::select! {
                    biased;
                    turn = &mut turn => return self.redeem(turn.ok()?),
                    () = self.mostly_kept.notified() => {}
                }
            }
        }
        self.try_take(0)
    }

    /// Whether one more can be kept, and the others are still worth waiting for.
    pub(in crate::io) fn is_seldom_kept(&self) -> bool {
        2 * (self.kept.get() + 1) < self.count
    }

    fn is_mostly_kept(&self) -> bool {
        2 * self.kept.get() > self.count
    }

    fn redeem(self: &Rc<Self>, mut turn: SemaphorePermit<'_>) -> Option<Buffer> {
        let mut free = self.free.borrow_mut();
        let is_pair = |index: &&usize| index.is_multiple_of(2) && free.contains(&(*index + 1));
        let indexes = match (turn.num_permits() > 1)
            .then(|| free.iter().find(is_pair))
            .flatten()
        {
            Some(&first) => first..first + 2,
            None => free.first().map(|&first| first..first + 1)?,
        };
        for index in indexes.clone() {
            free.remove(&index);
        }
        turn.split(indexes.len())?.forget();
        (self.in_use)(&self.counters).add(indexes.len());
        Some(Buffer {
            // SAFETY: the indexes are below the count, so the buffer lies in the mapping.
            start: unsafe { self.base.add(indexes.start * self.buffer_len) },
            len: indexes.len() * self.buffer_len,
            home: Some((Rc::clone(self), indexes)),
        })
    }
}

impl Drop for Pool {
    fn drop(&mut self) {
        let len = self.buffer_len * self.count + HUGE_PAGE;
        // SAFETY: every buffer and the registered region hold the pool, so none is left.
        let _ = unsafe { mm::munmap(self.mapping.as_ptr().cast(), len) };
    }
}

/// Sole use of `len` initialised bytes. A pool's are whatever the last user left there.
pub(in crate::io) struct Buffer {
    start: NonNull<u8>,
    len: usize,
    /// The pool and the indexes in it, unless the bytes are on the heap.
    home: Option<(Rc<Pool>, Range<usize>)>,
}

impl Buffer {
    pub(in crate::io) fn on_heap(bytes: Vec<u8>) -> Self {
        let bytes = NonNull::from(Box::leak(bytes.into_boxed_slice()));
        Self {
            start: bytes.cast(),
            len: bytes.len(),
            home: None,
        }
    }

    pub(in crate::io) fn len(&self) -> usize {
        self.len
    }

    /// The address of the byte at `position`.
    pub(in crate::io) fn at(&self, position: usize) -> *mut u8 {
        assert!(position <= self.len);
        self.start.as_ptr().wrapping_add(position)
    }

    /// Whether its start is aligned for any direct write.
    pub(in crate::io) fn is_pooled(&self) -> bool {
        self.home.is_some()
    }

    pub(in crate::io) fn is_registered(&self) -> bool {
        self.home
            .as_ref()
            .is_some_and(|(pool, indexes)| indexes.end <= pool.registered.get())
    }

    /// Counts the buffer as kept by a request, for as long as the result lives.
    pub(in crate::io) fn keep(&self) -> Option<Kept> {
        let (pool, indexes) = self.home.as_ref()?;
        pool.kept.set(pool.kept.get() + indexes.len());
        if pool.is_mostly_kept() {
            pool.mostly_kept.notify_waiters();
        }
        Some(Kept(Rc::clone(pool), indexes.len()))
    }
}

impl Drop for Buffer {
    fn drop(&mut self) {
        let Some((pool, indexes)) = &self.home else {
            let bytes = ptr::slice_from_raw_parts_mut(self.start.as_ptr(), self.len);
            // SAFETY: this is the box that `on_heap` leaked.
            return drop(unsafe { Box::from_raw(bytes) });
        };
        pool.free.borrow_mut().extend(indexes.clone());
        (pool.in_use)(&pool.counters).sub(indexes.len());
        pool.turns.add_permits(indexes.len());
    }
}

pub(in crate::io) struct Kept(Rc<Pool>, usize);

impl Drop for Kept {
    fn drop(&mut self) {
        self.0.kept.set(self.0.kept.get() - self.1);
    }
}

/// The front of the pool, in the shape that tokio-uring registers. It is never checked out.
struct Region {
    pool: Rc<Pool>,
    len: usize,
}

// SAFETY: the address is fixed, and `len` bytes stay mapped while the pool is held.
unsafe impl IoBuf for Region {
    fn stable_ptr(&self) -> *const u8 {
        self.pool.base.as_ptr()
    }

    fn bytes_init(&self) -> usize {
        0
    }

    fn bytes_total(&self) -> usize {
        self.len
    }
}

// SAFETY: as for `IoBuf`. The registry passes the address to the kernel and never reads through it.
unsafe impl IoBufMut for Region {
    fn stable_mut_ptr(&mut self) -> *mut u8 {
        self.pool.base.as_ptr()
    }

    unsafe fn set_init(&mut self, _len: usize) {}
}
