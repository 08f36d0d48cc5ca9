//! An open file, and its operations: blocking ones for the store's own threads, and awaited ones
//! for workers.

use std::io;
use std::os::fd::{AsFd, AsRawFd, BorrowedFd};
use std::os::unix::fs::FileExt;
use std::sync::Arc;

use io_uring::types::{Fd, FsyncFlags};
use io_uring::{opcode, squeue};
use rustix::fs::FallocateFlags;

use super::Io;
use super::fault::{Seam, Step};

pub(crate) struct File {
    file: std::fs::File,
    pub(super) seam: Seam,
}

impl File {
    pub(crate) fn new(file: std::fs::File, seam: Seam) -> Self {
        Self { file, seam }
    }

    pub(crate) fn as_std(&self) -> &std::fs::File {
        &self.file
    }

    pub(crate) fn into_std(self) -> std::fs::File {
        self.file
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
            return self.blocking(move || file.sync()).await;
        };
        let [slot] = ring.reserve().await;
        let entry = file.sync_entry()?;
        // SAFETY: the entry names only the descriptor, which `file` keeps open.
        unsafe { slot.submit(entry, file) }.await.0.map(drop)
    }

    /// Reserves `len` bytes from `offset` and extends the file over them.
    pub(super) async fn allocate(&self, file: &Arc<File>, offset: u64, len: u64) -> io::Result<()> {
        let file = Arc::clone(file);
        let Some(ring) = &self.ring else {
            let mode = FallocateFlags::empty();
            return self
                .blocking(move || Ok(rustix::fs::fallocate(&*file, mode, offset, len)?))
                .await;
        };
        let [slot] = ring.reserve().await;
        let entry = opcode::Fallocate::new(file.ring_fd(), len)
            .offset(offset)
            .build();
        // SAFETY: the entry names only the descriptor, which `file` keeps open.
        unsafe { slot.submit(entry, file) }.await.0.map(drop)
    }
}
