//! An open file, and its operations: blocking ones for the store's own threads, and awaited ones
//! for workers.

use std::io;
use std::mem::ManuallyDrop;
use std::os::fd::{AsFd, AsRawFd, BorrowedFd};
use std::os::unix::fs::FileExt;
use std::sync::Arc;
use std::time::Duration;

use io_uring::types::{Fd, FsyncFlags};
use io_uring::{opcode, squeue};
use rustix::fs::FallocateFlags;

use super::errors::is_transient;
use super::fault::{Seam, Step};
use super::resources::Io;
use super::ring::Operation;
use super::threads::{Lane, close_file};

/// How often a call that did nothing is made again, and how long after.
const RETRIES: u32 = 500;
const RETRY_PAUSE: Duration = Duration::from_millis(10);

pub(crate) struct File {
    /// Closing can wait for the disk, so a worker leaves it to another thread.
    file: ManuallyDrop<std::fs::File>,
    pub(super) seam: Seam,
}

impl Drop for File {
    fn drop(&mut self) {
        // SAFETY: the field is not used again.
        close_file(unsafe { ManuallyDrop::take(&mut self.file) });
    }
}

/// Makes a blocking call again while it fails for a passing reason.
pub(super) fn retry<T>(mut call: impl FnMut() -> io::Result<T>) -> io::Result<T> {
    for _ in 0..RETRIES {
        match call() {
            Err(error) if is_transient(&error) => std::thread::sleep(RETRY_PAUSE),
            other => return other,
        }
    }
    call()
}

impl File {
    pub(crate) fn new(file: std::fs::File, seam: Seam) -> Self {
        Self {
            file: ManuallyDrop::new(file),
            seam,
        }
    }

    pub(crate) fn as_std(&self) -> &std::fs::File {
        &self.file
    }

    pub(crate) fn into_std(self) -> std::fs::File {
        let mut this = ManuallyDrop::new(self);
        std::mem::take(&mut this.seam);
        // SAFETY: `this` is never dropped, so the field is not used again.
        unsafe { ManuallyDrop::take(&mut this.file) }
    }

    pub(crate) fn write_at(&self, mut bytes: &[u8], mut offset: u64) -> io::Result<()> {
        while !bytes.is_empty() {
            let len = self.seam.allow(Step::Write, bytes.len())?;
            self.file.write_all_at(&bytes[..len], offset)?;
            bytes = &bytes[len..];
            offset += len as u64;
        }
        Ok(())
    }

    /// Makes the contents and the length durable.
    pub(crate) fn sync(&self) -> io::Result<()> {
        self.seam.check(Step::Sync)?;
        self.file.sync_data()
    }

    pub(crate) fn truncate(&self, len: u64) -> io::Result<()> {
        self.seam.check(Step::Truncate)?;
        self.file.set_len(len)
    }

    /// Reserves `len` bytes from `offset` and extends the file over them.
    pub(super) fn allocate(&self, offset: u64, len: u64) -> io::Result<()> {
        retry(|| {
            Ok(rustix::fs::fallocate(
                self,
                FallocateFlags::empty(),
                offset,
                len,
            )?)
        })
    }

    pub(super) fn ring_fd(&self) -> Fd {
        Fd(self.file.as_raw_fd())
    }

    pub(super) fn sync_entry(&self) -> io::Result<squeue::Entry> {
        self.seam.check(Step::Sync)?;
        Ok(opcode::Fsync::new(self.ring_fd())
            .flags(FsyncFlags::DATASYNC)
            .build())
    }
}

impl AsFd for File {
    fn as_fd(&self) -> BorrowedFd<'_> {
        self.file.as_fd()
    }
}

impl Io {
    pub(super) async fn sync(&self, file: &Arc<File>) -> io::Result<()> {
        let file = Arc::clone(file);
        let Some(ring) = &self.ring else {
            return self.blocking(Lane::Write, move || file.sync()).await;
        };
        let [slot] = ring.reserve().await;
        let entry = file.sync_entry()?;
        // SAFETY: the entry names only the descriptor, which `file` keeps open.
        self.conclude_sync(unsafe { slot.submit(entry, file) })
            .await
    }

    /// Waits for a sync in the ring. One that never ran is made on a thread instead.
    pub(super) async fn conclude_sync(&self, sync: Operation<Arc<File>>) -> io::Result<()> {
        match sync.await {
            (Err(error), file) if is_transient(&error) => {
                self.blocking(Lane::Write, move || file.sync()).await
            }
            (result, _) => result.map(drop),
        }
    }
}
