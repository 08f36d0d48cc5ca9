//! A worker's fixed set of large buffers, cut from one huge-page-backed mapping.
//!
//! The pool never grows: when it is empty, readers wait their turn. A buffer has one owner at a
//! time and returns to the pool when that owner drops it.

use std::cell::Cell;
use std::io;
use std::ptr::{self, NonNull};
use std::rc::Rc;
use std::sync::Arc;

use rustix::mm::{self, Advice, MapFlags, ProtFlags};
use tokio::sync::Semaphore;
use tokio_uring::buf::fixed::FixedBufRegistry;
use tokio_uring::buf::{IoBuf, IoBufMut};

use super::Counters;

pub(crate) const BUFFER_LEN: usize = 2 << 20;
pub(crate) const POOL_BUFFERS: usize = 20;
/// The kernel pins, and charges for, whole huge pages.
pub(super) const HUGE_PAGE: usize = 2 << 20;
const MAPPING_LEN: usize = POOL_BUFFERS * BUFFER_LEN + HUGE_PAGE;

pub(super) struct Pool {
    mapping: NonNull<u8>,
    /// The first huge-page boundary in the mapping.
    base: NonNull<u8>,
    /// One bit for each free buffer.
    free: Cell<u64>,
    turns: Semaphore,
    /// How many buffers, from the first, the ring knows as its registered region 0.
    registered: Cell<usize>,
    counters: Arc<Counters>,
}

impl Pool {
    pub(super) fn new(counters: Arc<Counters>) -> io::Result<Self> {
        let access = ProtFlags::READ | ProtFlags::WRITE;
        // SAFETY: the kernel picks the address, so no existing mapping is affected.
        let mapping =
            unsafe { mm::mmap_anonymous(ptr::null_mut(), MAPPING_LEN, access, MapFlags::PRIVATE) }?;
        // SAFETY: the range is the mapping made above, and this advice keeps its contents.
        // A refusal only costs speed.
        let _ = unsafe { mm::madvise(mapping, MAPPING_LEN, Advice::LinuxHugepage) };
        let mapping = NonNull::new(mapping.cast::<u8>()).ok_or(io::ErrorKind::OutOfMemory)?;
        // SAFETY: the mapping has one spare huge page, and the offset is less than that.
        let base = unsafe { mapping.add(mapping.addr().get().wrapping_neg() % HUGE_PAGE) };
        Ok(Self {
            mapping,
            base,
            free: Cell::new(u64::MAX >> (64 - POOL_BUFFERS)),
            turns: Semaphore::new(POOL_BUFFERS),
            registered: Cell::new(0),
            counters,
        })
    }

    /// Registers as much of the first `len` bytes as the kernel allows with this thread's ring.
    pub(super) fn register(self: &Rc<Self>, len: usize) {
        let mut pages = len.min(POOL_BUFFERS * BUFFER_LEN) / HUGE_PAGE;
        while pages > 0 {
            let len = pages * HUGE_PAGE;
            let region = Region {
                pool: Rc::clone(self),
                len,
            };
            if FixedBufRegistry::new([region]).register().is_ok() {
                self.registered.set(len / BUFFER_LEN);
                self.counters.buffers_registered.add(len / BUFFER_LEN);
                return;
            }
            pages /= 2;
        }
    }

    /// Waits for a buffer. The lowest free one is taken: it is the likeliest to be registered
    /// and in the cache.
    pub(super) async fn take(self: &Rc<Self>) -> Buffer {
        if let Ok(turn) = self.turns.acquire().await {
            turn.forget();
        }
        let index = self.free.get().trailing_zeros() as usize;
        assert!(
            index < POOL_BUFFERS,
            "a turn was given without a free buffer"
        );
        self.free.set(self.free.get() & !(1 << index));
        self.counters.buffers_in_use.add(1);
        Buffer {
            pool: Rc::clone(self),
            index,
        }
    }
}

impl Drop for Pool {
    fn drop(&mut self) {
        // SAFETY: every buffer and the registered region hold the pool, so none is left.
        let _ = unsafe { mm::munmap(self.mapping.as_ptr().cast(), MAPPING_LEN) };
    }
}

/// Sole use of `BUFFER_LEN` initialised bytes. They are whatever the last user left there.
pub(super) struct Buffer {
    pool: Rc<Pool>,
    index: usize,
}

impl Buffer {
    /// The address of the byte at `position`.
    pub(super) fn at(&self, position: usize) -> *mut u8 {
        assert!(position <= BUFFER_LEN);
        self.pool
            .base
            .as_ptr()
            .wrapping_add(self.index * BUFFER_LEN + position)
    }

    pub(super) fn as_mut_slice(&mut self) -> &mut [u8] {
        // SAFETY: the range is mapped while the pool lives, and only this buffer covers it.
        unsafe { std::slice::from_raw_parts_mut(self.at(0), BUFFER_LEN) }
    }

    pub(super) fn is_registered(&self) -> bool {
        self.index < self.pool.registered.get()
    }
}

impl Drop for Buffer {
    fn drop(&mut self) {
        self.pool.free.set(self.pool.free.get() | 1 << self.index);
        self.pool.counters.buffers_in_use.sub(1);
        self.pool.turns.add_permits(1);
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
