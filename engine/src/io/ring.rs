//! Submits raw entries to tokio-uring's ring.
//!
//! A chain that meets a full submission queue is cut without notice, and its second half runs
//! early. So every entry needs a slot, there are no more slots than the queue has room, and a
//! chain takes all of its slots at once.

use std::cell::Cell;
use std::io;
use std::marker::PhantomData;
use std::rc::Rc;

use io_uring::{cqueue, opcode, squeue};
use tokio::sync::Semaphore;
use tokio_uring::{InFlightOneshot, OneshotOutputTransform, UnsubmittedOneshot};

pub(super) const QUEUE_ENTRIES: u32 = 256;
/// Turns that connections may take, while entries wait, before one of them has to wait too.
const STARVED_AFTER_TURNS: u32 = 64;

pub(super) struct Ring {
    slots: Semaphore,
    turns_since_completion: Cell<u32>,
}

impl Ring {
    pub(super) fn new() -> Self {
        Self {
            slots: Semaphore::new(QUEUE_ENTRIES as usize),
            turns_since_completion: Cell::new(0),
        }
    }

    pub(super) async fn reserve<const N: usize>(self: &Rc<Self>) -> [Slot; N] {
        if let Ok(permits) = self.slots.acquire_many(N as u32).await {
            permits.forget();
        }
        std::array::from_fn(|_| Slot(Rc::clone(self)))
    }

    /// Waits until nothing is in flight, and admits nothing more. tokio-uring frees the memory of
    /// abandoned operations before it waits for them, so this must come before it is dropped.
    pub(super) async fn close(&self) {
        if let Ok(permits) = self.slots.acquire_many(QUEUE_ENTRIES).await {
            permits.forget();
        }
    }

    /// tokio-uring hands entries to the kernel only when every task waits. Work that needs no
    /// ring, such as TLS or health checks, could put that off for ever.
    pub(super) fn is_starved(&self) -> bool {
        if self.slots.available_permits() == QUEUE_ENTRIES as usize {
            return false;
        }
        let turns = self.turns_since_completion.get().saturating_add(1);
        self.turns_since_completion.set(turns);
        turns > STARVED_AFTER_TURNS
    }

    pub(super) async fn nop(self: &Rc<Self>) {
        let [slot] = self.reserve().await;
        // SAFETY: the entry points at nothing.
        let _ = unsafe { slot.submit(opcode::Nop::new().build(), ()) }.await;
    }
}

/// Room for one entry, from its submission to its completion.
pub(super) struct Slot(Rc<Ring>);

/// Resolves to the entry's result and what it kept alive.
pub(super) type Operation<K> = InFlightOneshot<(Slot, K), Completion<K>>;

impl Slot {
    /// Queues `entry`. Entries queued with no `await` between them are neighbours in the ring.
    ///
    /// # Safety
    ///
    /// All memory and descriptors that `entry` names must stay valid for as long as `keep` lives,
    /// wherever `keep` is moved, and nothing else may use memory that the entry writes to.
    pub(super) unsafe fn submit<K: 'static>(self, entry: squeue::Entry, keep: K) -> Operation<K> {
        UnsubmittedOneshot::new((self, keep), Completion(PhantomData), entry).submit()
    }
}

impl Drop for Slot {
    fn drop(&mut self) {
        self.0.turns_since_completion.set(0);
        self.0.slots.add_permits(1);
    }
}

pub(super) struct Completion<K>(PhantomData<fn(K)>);

impl<K> OneshotOutputTransform for Completion<K> {
    type Output = (io::Result<usize>, K);
    type StoredData = (Slot, K);

    fn transform_oneshot_output(self, (_, keep): (Slot, K), entry: cqueue::Entry) -> Self::Output {
        let result = entry.result();
        (
            usize::try_from(result).map_err(|_| io::Error::from_raw_os_error(-result)),
            keep,
        )
    }
}
