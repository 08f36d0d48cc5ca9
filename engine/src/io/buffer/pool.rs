//! A fixed set of equal buffers, cut from one huge-page-backed mapping.
//!
//! The pool never grows. A buffer has one owner at a time and returns to the pool when that owner
//! drops it. The disk gives its buffers back sooner or later, so they are worth waiting for. Those
//! that a request keeps, for a slow client or a hook, are not.
//!
//! Two neighbours can be taken as one, for a client that brings enough to fill both. Small reads
//! share a buffer, so that a few buffers hold many small files.

use std::cell::{Cell, RefCell};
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
/// A buffer is shared in parts of this length, of which it has at most 64.
const PART: usize = 32 << 10;

/// Who has one buffer.
#[derive(Clone, Copy, Default)]
struct Usage {
    /// A bit for each part that is taken.
    parts: u64,
    /// The requests that keep some of it.
    keepers: usize,
}

/// Where in its pool a [`Buffer`] lies.
struct Home {
    pool: Rc<Pool>,
    indexes: Range<usize>,
    /// The parts that it has of each of those.
    parts: u64,
}

pub(in crate::io) struct Pool {
    mapping: NonNull<u8>,
    /// The first huge-page boundary in the mapping.
    base: NonNull<u8>,
    buffer_len: usize,
    count: usize,
    /// The lowest is taken first: it is the likeliest to be registered and in the cache.
    usage: RefCell<Vec<Usage>>,
    /// One for each buffer that is wholly free. It takes one to get even a part, so that small reads
    /// cannot starve large ones.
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
            usage: RefCell::new(vec![Usage::default(); count]),
            turns: Semaphore::new(count),
            kept: Cell::new(0),
            mostly_kept: Notify::new(),
            registered: Cell::new(0),
            counters: Arc::clone(counters),
            in_use,
        }))
    }

    /// How many buffers to try to register out of `len` bytes, until the kernel allows it.
    pub(in crate::io) fn counts_to_register(&self, len: usize) -> impl Iterator<Item = usize> {
        let most = self.count.min(len / self.buffer_len);
        std::iter::successors(Some(most), |count| Some(count / 2)).take_while(|&count| count > 0)
    }

    /// Registers the first `count` buffers with this thread's ring, if the kernel allows it.
    pub(in crate::io) fn register(self: &Rc<Self>, count: usize) -> Option<Registration> {
        let registry = FixedBufRegistry::new([Region {
            pool: Rc::clone(self),
            len: count * self.buffer_len,
        }]);
        registry.register().ok()?;
        self.registered.set(count);
        Some(registry)
    }

    /// Those of the first `count` buffers.
    pub(in crate::io) fn addresses(&self, count: usize) -> Range<usize> {
        let start = self.base.as_ptr().expose_provenance();
        start..start + count * self.buffer_len
    }

    pub(in crate::io) fn in_use(&self) -> usize {
        (self.in_use)(&self.counters).get() as usize
    }

    /// How many buffers to take for `len` bytes. A small pool has no pairs to spare.
    fn width(&self, len: usize) -> u32 {
        if len > self.buffer_len && self.count >= MIN_FOR_PAIRS {
            2
        } else {
            1
        }
    }

    /// Free room for `len` bytes, or for as many as a buffer takes. The last eighth go out singly.
    pub(in crate::io) fn try_take(self: &Rc<Self>, len: usize) -> Option<Buffer> {
        let width = if 8 * self.turns.available_permits() > self.count {
            self.width(len)
        } else {
            1
        };
        self.redeem(self.turns.try_acquire_many(width).ok()?, len)
    }

    /// As `try_take`, but it waits, unless most buffers are kept by requests.
    pub(in crate::io) async fn take(self: &Rc<Self>, len: usize) -> Option<Buffer> {
        {
            let mut turn = pin!(self.turns.acquire_many(self.width(len)));
            while !self.is_mostly_kept() {
                tokio::select! {
                    biased;
                    turn = &mut turn => return self.redeem(turn.ok()?, len),
                    () = self.mostly_kept.notified() => {}
                }
            }
        }
        self.try_take(len.min(self.buffer_len))
    }

    /// Whether one more can be kept, and the others are still worth waiting for.
    pub(in crate::io) fn is_seldom_kept(&self) -> bool {
        3 * (self.kept.get() + 1) <= self.count
    }

    fn is_mostly_kept(&self) -> bool {
        2 * self.kept.get() > self.count
    }

    fn redeem(self: &Rc<Self>, mut turn: SemaphorePermit<'_>, len: usize) -> Option<Buffer> {
        let (mut usage, all) = (self.usage.borrow_mut(), self.buffer_len / PART);
        let wanted = match len.div_ceil(PART).max(1) {
            few if 2 * few <= all => few,
            _ => all,
        };
        let run = u64::MAX >> (64 - wanted);
        let is_free = |pair: &[Usage]| pair.iter().all(|one| one.parts == 0);
        let pair = (turn.num_permits() > 1).then(|| usage.chunks_exact(2).position(is_free));
        let (indexes, first_part) = match pair.flatten() {
            Some(pair) => (2 * pair..2 * pair + 2, 0),
            None => usage.iter().enumerate().find_map(|(index, one)| {
                let first = (0..=all - wanted).find(|first| one.parts & (run << first) == 0)?;
                Some((index..index + 1, first))
            })?,
        };
        let parts = run << first_part;
        for one in &mut usage[indexes.clone()] {
            if one.parts == 0 {
                turn.split(1)?.forget();
                (self.in_use)(&self.counters).add(1);
            }
            one.parts |= parts;
        }
        let position = indexes.start * self.buffer_len + first_part * PART;
        Some(Buffer {
            // SAFETY: the indexes are below the count, so the buffer lies in the mapping.
            start: unsafe { self.base.add(position) },
            len: indexes.len() * wanted * PART,
            home: Some(Home {
                pool: Rc::clone(self),
                indexes,
                parts,
            }),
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
    /// `None` if the bytes are on the heap.
    home: Option<Home>,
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
            .is_some_and(|home| home.indexes.end <= home.pool.registered.get())
    }

    /// Counts the buffer as kept by a request, for as long as the result lives.
    pub(in crate::io) fn keep(&self) -> Option<Kept> {
        let Home { pool, indexes, .. } = self.home.as_ref()?;
        for one in &mut pool.usage.borrow_mut()[indexes.clone()] {
            pool.kept
                .update(|kept| kept + usize::from(one.keepers == 0));
            one.keepers += 1;
        }
        if pool.is_mostly_kept() {
            pool.mostly_kept.notify_waiters();
        }
        Some(Kept(Rc::clone(pool), indexes.clone()))
    }
}

impl Drop for Buffer {
    fn drop(&mut self) {
        let Some(Home {
            pool,
            indexes,
            parts,
        }) = &self.home
        else {
            let bytes = ptr::slice_from_raw_parts_mut(self.start.as_ptr(), self.len);
            // SAFETY: this is the box that `on_heap` leaked.
            return drop(unsafe { Box::from_raw(bytes) });
        };
        let mut freed = 0;
        for one in &mut pool.usage.borrow_mut()[indexes.clone()] {
            one.parts &= !parts;
            freed += usize::from(one.parts == 0);
        }
        (pool.in_use)(&pool.counters).sub(freed);
        pool.turns.add_permits(freed);
    }
}

pub(in crate::io) struct Kept(Rc<Pool>, Range<usize>);

impl Drop for Kept {
    fn drop(&mut self) {
        let Self(pool, indexes) = self;
        for one in &mut pool.usage.borrow_mut()[indexes.clone()] {
            one.keepers -= 1;
            pool.kept
                .update(|kept| kept - usize::from(one.keepers == 0));
        }
    }
}

pub(in crate::io) type Registration = FixedBufRegistry<Region>;

/// The front of the pool, in the shape that tokio-uring registers. It is never checked out.
pub(in crate::io) struct Region {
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

#[cfg(test)]
mod tests {
    use proptest::prelude::*;
    use proptest::test_runner::RngSeed;

    use super::*;

    proptest! {
        #![proptest_config(ProptestConfig { cases: 64, rng_seed: RngSeed::Fixed(1), failure_persistence: None, ..ProptestConfig::default() })]

        #[test]
        fn buffers_never_overlap_and_all_come_back(
            steps in prop::collection::vec((0..22_u32, 0..1_usize << 22, any::<Option<usize>>()), 1..200),
        ) {
            let pool = Pool::new(HUGE_PAGE, 8, &Arc::default(), |all| &all.buffers_in_use).unwrap();
            let range = |buffer: &Buffer| buffer.at(0)..buffer.at(buffer.len());
            let mut held: Vec<(Buffer, Option<Kept>)> = Vec::new();
            for (shift, len, dropped) in steps {
                if let Some(buffer) = pool.try_take(len >> shift) {
                    prop_assert!(buffer.len() >= (len >> shift).min(HUGE_PAGE));
                    let new = range(&buffer);
                    let mut others = held.iter().map(|(other, _)| range(other));
                    prop_assert!(others.all(|old| old.end <= new.start || new.end <= old.start));
                    let kept = buffer.keep();
                    held.push((buffer, kept));
                }
                prop_assert_eq!(pool.kept.get(), pool.in_use());
                if let Some(index) = dropped.and_then(|index| index.checked_rem(held.len())) {
                    held.swap_remove(index);
                }
            }
            held.clear();
            prop_assert_eq!((pool.turns.available_permits(), pool.kept.get()), (8, 0));
        }
    }
}
