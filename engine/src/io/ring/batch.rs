//! A ring that one thread fills with a batch of entries, and then waits on until all are done.

use std::io;
use std::ops::Range;
use std::os::fd::{AsRawFd, RawFd};
use std::time::Duration;

use io_uring::{IoUring, squeue};

use super::search::Making;

pub(in crate::io) const MAX_BATCH: usize = 64;
/// Before entries that the kernel had no memory for are offered again.
pub(in crate::io) const SUBMIT_PAUSE: Duration = Duration::from_millis(1);
const IORING_REGISTER_CLONE_BUFFERS: libc::c_long = 30;

pub(in crate::io) struct BatchRing {
    ring: IoUring,
    has_buffers: bool,
}

impl BatchRing {
    /// Only the calling thread may use it.
    pub(in crate::io) fn new() -> io::Result<Self> {
        let (_making, entries) = (Making::begin(), MAX_BATCH as u32);
        // With these (Linux 6.1), the thread is woken once for a batch, and not for each entry.
        let mut builder = IoUring::builder();
        builder.setup_single_issuer().setup_defer_taskrun();
        let ring = builder.build(entries).or_else(|_| IoUring::new(entries));
        let has_buffers = false;
        ring.map(|ring| Self { ring, has_buffers })
    }

    /// Registers the buffers that the ring `source` has. Before Linux 6.12 that locks their memory a
    /// second time, so it is done only if their `addresses` are given.
    pub(in crate::io) fn share_buffers(&mut self, source: RawFd, addresses: Option<Range<usize>>) {
        self.has_buffers =
            self.clone_buffers(source) || addresses.is_some_and(|all| self.register_buffers(all));
    }

    pub(in crate::io) fn has_buffers(&self) -> bool {
        self.has_buffers
    }

    fn clone_buffers(&self, source: RawFd) -> bool {
        // `io_uring_clone_buffers`: the source, and zeroes for "all of them".
        let request: [RawFd; 8] = [source, 0, 0, 0, 0, 0, 0, 0];
        // SAFETY: the kernel only reads the request, which has the size that it expects.
        let result = unsafe {
            libc::syscall(
                libc::SYS_io_uring_register,
                libc::c_long::from(self.ring.as_raw_fd()),
                IORING_REGISTER_CLONE_BUFFERS,
                request.as_ptr(),
                1_usize,
            )
        };
        result == 0
    }

    fn register_buffers(&self, addresses: Range<usize>) -> bool {
        let region = libc::iovec {
            iov_base: std::ptr::with_exposed_provenance_mut(addresses.start),
            iov_len: addresses.len(),
        };
        // SAFETY: the kernel pins the pages, and touches them only for an entry, which `run`'s
        // caller vouches for.
        unsafe { self.ring.submitter().register_buffers(&[region]) }.is_ok()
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

/// What a completion's number means.
pub(super) fn result_of(result: i32) -> io::Result<usize> {
    usize::try_from(result).map_err(|_| io::Error::from_raw_os_error(-result))
}
