//! A ring that one thread fills with a batch of entries, and then waits on until all are done.

use std::io;
use std::ops::Range;
use std::time::Duration;

use io_uring::{IoUring, squeue};

use super::search::Making;

pub(in crate::io) const MAX_BATCH: usize = 64;
/// Before entries that the kernel had no memory for are offered again.
pub(in crate::io) const SUBMIT_PAUSE: Duration = Duration::from_millis(1);

pub(in crate::io) struct BatchRing {
    ring: IoUring,
    /// The addresses of its registered region 0.
    registered: Range<usize>,
}

impl BatchRing {
    /// Only the calling thread may use it.
    pub(in crate::io) fn new() -> io::Result<Self> {
        let (_making, entries) = (Making::begin(), MAX_BATCH as u32);
        // With these (Linux 6.1), the thread is woken once for a batch, and not for each entry.
        let mut builder = IoUring::builder();
        builder.setup_single_issuer().setup_defer_taskrun();
        let ring = builder.build(entries).or_else(|_| IoUring::new(entries));
        let registered = 0..0;
        ring.map(|ring| Self { ring, registered })
    }

    /// Registers the memory at `addresses`, if the kernel allows it.
    pub(in crate::io) fn register(&mut self, addresses: Range<usize>) -> bool {
        let region = libc::iovec {
            iov_base: std::ptr::with_exposed_provenance_mut(addresses.start),
            iov_len: addresses.len(),
        };
        // SAFETY: the kernel pins the pages, and touches them only for an entry, which `run`'s
        // caller vouches for.
        let result = unsafe { self.ring.submitter().register_buffers(&[region]) };
        result.map(|()| self.registered = addresses).is_ok()
    }

    pub(in crate::io) fn has_registered(&self, bytes: &[u8]) -> bool {
        let Range { start, end } = bytes.as_ptr_range();
        self.registered.start <= start.addr() && end.addr() <= self.registered.end
    }

    /// Runs up to `MAX_BATCH` entries at once, and gives their results in their order.
    ///
    /// # Safety
    ///
    /// All memory and descriptors that the entries name must stay valid until it returns.
    pub(in crate::io) unsafe fn run(
        &mut self,
        entries: Vec<squeue::Entry>,
    ) -> Vec<io::Result<usize>> {
        assert!(entries.len() <= MAX_BATCH);
        let mut results = vec![0; entries.len()];
        for (index, entry) in entries.into_iter().enumerate() {
            // SAFETY: the caller vouches for the entry. The queue is empty, and so it has room.
            let _ = unsafe { self.ring.submission().push(&entry.user_data(index as u64)) };
        }
        let mut pending = results.len();
        while pending > 0 {
            // The kernel may be using the entries' memory, so there is no giving up.
            if self.ring.submit_and_wait(pending).is_err() {
                std::thread::sleep(SUBMIT_PAUSE);
            }
            for done in self.ring.completion() {
                results[done.user_data() as usize] = done.result();
                pending -= 1;
            }
        }
        results.into_iter().map(result_of).collect()
    }
}

impl Drop for BatchRing {
    /// A closed ring would give back its locked memory only some time later.
    fn drop(&mut self) {
        let _ = self.ring.submitter().unregister_buffers();
    }
}

/// What a completion's number means.
pub(super) fn result_of(result: i32) -> io::Result<usize> {
    usize::try_from(result).map_err(|_| io::Error::from_raw_os_error(-result))
}
