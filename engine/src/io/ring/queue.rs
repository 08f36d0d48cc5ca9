//! Submits raw entries to tokio-uring's ring.
//!
//! A chain that meets a full submission queue is cut without notice, and its second half runs
//! early. So every entry needs a slot, there are no more slots than the queue has room, and a
//! chain takes all of its slots at once.
//!
//! tokio-uring hands entries to the kernel only when every task waits, which a busy worker can put
//! off for ever. So the engine finds the ring's descriptor, and hands them over itself.

use std::cell::Cell;
use std::io;
use std::marker::PhantomData;
use std::os::fd::RawFd;
use std::rc::Rc;

use io_uring::{cqueue, squeue};
use tokio::sync::{Notify, Semaphore};
use tokio_uring::{InFlightOneshot, OneshotOutputTransform, UnsubmittedOneshot};

use super::batch::result_of;

pub(in crate::io) const QUEUE_ENTRIES: u32 = 256;

pub(in crate::io) struct Ring {
    slots: Semaphore,
    /// tokio-uring owns it, and keeps it open for as long as any task runs.
    pub(in crate::io) descriptor: Cell<Option<RawFd>>,
    /// At least as many as the entries that the kernel has not been given.
    queued: Cell<u32>,
    /// How often the kernel has taken only a part of the queue, which may have cut a chain.
    pub(in crate::io) cuts: Cell<u64>,
    /// Asks for a `submit_queued`.
    bell: Rc<Notify>,
}

impl Ring {
    pub(in crate::io) fn new(bell: Rc<Notify>) -> Self {
        Self {
            slots: Semaphore::new(QUEUE_ENTRIES as usize),
            descriptor: Cell::new(None),
            queued: Cell::new(0),
            cuts: Cell::new(0),
            bell,
        }
    }

    /// Gives the kernel all entries that wait in the queue.
    pub(in crate::io) fn submit_queued(&self) -> io::Result<()> {
        let mut is_first = true;
        while let (Some(fd), queued @ 1..) = (self.descriptor.get(), self.queued.get()) {
            // SAFETY: the call takes no pointer here. Each entry was vouched for when it was queued.
            let taken = unsafe {
                libc::syscall(
                    libc::SYS_io_uring_enter,
                    libc::c_long::from(fd),
                    queued as usize,
                    0_usize,
                    0_usize,
                    0_usize,
                    0_usize,
                )
            };
            self.cuts
                .set(self.cuts.get() + u64::from(!std::mem::take(&mut is_first) && taken != 0));
            match u32::try_from(taken) {
                Ok(0) => self.queued.set(0),
                // The kernel stops where it lacks memory, and before 5.18 at an entry that it refuses.
                Ok(taken) => self.queued.set(queued - taken),
                Err(_) => return Err(io::Error::last_os_error()),
            }
        }
        Ok(())
    }

    pub(in crate::io) async fn reserve<const N: usize>(self: &Rc<Self>) -> [Slot; N] {
        if let Ok(permits) = self.slots.acquire_many(N as u32).await {
            permits.forget();
        }
        std::array::from_fn(|_| Slot(Rc::clone(self)))
    }

    /// Waits until nothing is in flight, and admits nothing more. tokio-uring frees the memory of
    /// abandoned operations before it waits for them, so this must come before it is dropped.
    pub(in crate::io) async fn close(&self) {
        if let Ok(permits) = self.slots.acquire_many(QUEUE_ENTRIES).await {
            permits.forget();
        }
    }
}

/// Room for one entry, from its submission to its completion.
pub(in crate::io) struct Slot(Rc<Ring>);

/// Resolves to the entry's result and what it kept alive.
pub(in crate::io) type Operation<K> = InFlightOneshot<(Slot, K), Completion<K>>;

impl Slot {
    /// Queues `entry`. Entries queued with no `await` between them are neighbours in the ring.
    ///
    /// # Safety
    ///
    /// All memory and descriptors that `entry` names must stay valid for as long as `keep` lives,
    /// wherever `keep` is moved, and nothing else may use memory that the entry writes to.
    pub(in crate::io) unsafe fn submit<K: 'static>(
        self,
        entry: squeue::Entry,
        keep: K,
    ) -> Operation<K> {
        self.0
            .queued
            .set((self.0.queued.get() + 1).min(QUEUE_ENTRIES));
        self.0.bell.notify_one();
        UnsubmittedOneshot::new((self, keep), Completion(PhantomData), entry).submit()
    }
}

impl Drop for Slot {
    fn drop(&mut self) {
        self.0.slots.add_permits(1);
    }
}

pub(in crate::io) struct Completion<K>(PhantomData<fn(K)>);

impl<K> OneshotOutputTransform for Completion<K> {
    type Output = (io::Result<usize>, K);
    type StoredData = (Slot, K);

    fn transform_oneshot_output(self, (_, keep): (Slot, K), entry: cqueue::Entry) -> Self::Output {
        (result_of(entry.result()), keep)
    }
}
