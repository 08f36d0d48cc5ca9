//! An open file, and its operations, which wait for the disk.

use std::fs::FileTimes;
use std::io::{self, IoSlice};
use std::mem::ManuallyDrop;
use std::os::fd::{AsFd, AsRawFd, BorrowedFd};
use std::os::unix::fs::FileExt;
use std::time::{Duration, SystemTime};

use io_uring::types::{Fd, FsyncFlags};
use io_uring::{opcode, squeue};
use rustix::fs::{FallocateFlags, OFlags, XattrFlags};
use rustix::io::Errno;

use super::fault::{FileOp, Seam};
use crate::io::errors::{is_transient, locate};
use crate::io::host::threads::close_file;

/// How often a call that did nothing is made again, and how long after.
const RETRIES: u32 = 500;
const RETRY_PAUSE: Duration = Duration::from_millis(10);

/// Waits for what is being written, writes the rest, and waits for that.
const WRITE_AND_WAIT: u32 = libc::SYNC_FILE_RANGE_WAIT_BEFORE
    | libc::SYNC_FILE_RANGE_WRITE
    | libc::SYNC_FILE_RANGE_WAIT_AFTER;

/// How far a finished file is taken.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum Persistence {
    /// It may lie in the page cache.
    Cached,
    /// The device has its bytes, perhaps only in its own cache.
    WrittenOut,
    /// Its bytes and its length survive a power cut.
    Synced,
}

/// Tells a file or folder from all others that exist at the same time.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub(crate) struct Identity {
    pub(crate) device: u64,
    inode: u64,
}

impl From<&rustix::fs::Stat> for Identity {
    fn from(stat: &rustix::fs::Stat) -> Self {
        Self {
            device: stat.st_dev,
            inode: stat.st_ino,
        }
    }
}

pub(crate) struct File {
    /// Closing can wait for the disk, so a worker leaves it to another thread.
    file: ManuallyDrop<std::fs::File>,
    /// For errors. It is empty for a file from outside the store.
    path: String,
    pub(in crate::io) seam: Seam,
    /// The length of a download's file, if the worker may read what is cached of it.
    pub(super) cacheable_len: Option<u64>,
}

impl Drop for File {
    fn drop(&mut self) {
        // SAFETY: the field is not used again.
        let file = unsafe { ManuallyDrop::take(&mut self.file) };
        close_file(file, self.cacheable_len.is_some());
    }
}

/// Makes a blocking call again while it fails for a passing reason.
pub(in crate::io) fn retry<T>(mut call: impl FnMut() -> io::Result<T>) -> io::Result<T> {
    for _ in 0..RETRIES {
        match call() {
            Err(error) if is_transient(&error) => std::thread::sleep(RETRY_PAUSE),
            other => return other,
        }
    }
    call()
}

/// An extended attribute. `None` if the file has none, or one that is too long to be the store's.
pub(crate) fn read_attribute(file: impl AsFd, name: &str) -> io::Result<Option<Vec<u8>>> {
    let mut value = [0; 4096];
    match rustix::fs::fgetxattr(file, name, &mut value) {
        Ok(len) => Ok(Some(value[..len].to_vec())),
        Err(Errno::NODATA | Errno::NOTSUP | Errno::RANGE) => Ok(None),
        Err(errno) => Err(errno.into()),
    }
}

impl File {
    pub(crate) fn new(file: std::fs::File, path: String, seam: Seam) -> Self {
        Self {
            file: ManuallyDrop::new(file),
            path,
            seam,
            cacheable_len: None,
        }
    }

    pub(crate) fn as_std(&self) -> &std::fs::File {
        &self.file
    }

    pub(crate) fn into_std(self) -> std::fs::File {
        let mut this = ManuallyDrop::new(self);
        std::mem::take(&mut this.seam);
        std::mem::take(&mut this.path);
        // SAFETY: `this` is never dropped, so the field is not used again.
        unsafe { ManuallyDrop::take(&mut this.file) }
    }

    /// Has `error` name this file.
    pub(crate) fn locate(&self, error: impl Into<io::Error>) -> io::Error {
        locate(error, || format!("{:?}", self.path))
    }

    pub(crate) fn stat(&self) -> io::Result<rustix::fs::Stat> {
        rustix::fs::fstat(self).map_err(|errno| self.locate(errno))
    }

    pub(crate) fn identity(&self) -> io::Result<Identity> {
        Ok(Identity::from(&self.stat()?))
    }

    fn change(&self, step: FileOp, call: impl FnOnce() -> io::Result<()>) -> io::Result<()> {
        let done = self.seam.check(step).and_then(|()| call());
        done.map_err(|error| self.locate(error))
    }

    pub(crate) fn read_at(&self, bytes: &mut [u8], offset: u64) -> io::Result<()> {
        let read = self.file.read_exact_at(bytes, offset);
        read.map_err(|error| self.locate(error))
    }

    /// Reads `range`, and gives `take` each piece with its offset.
    pub(crate) fn each_piece(
        &self,
        range: std::ops::Range<u64>,
        mut take: impl FnMut(&[u8], u64) -> io::Result<()>,
    ) -> io::Result<()> {
        const STEP: u64 = 1 << 20;
        let mut piece = Vec::new();
        for at in range.clone().step_by(STEP as usize) {
            piece.resize(STEP.min(range.end - at) as usize, 0);
            self.read_at(&mut piece, at)?;
            take(&piece, at)?;
        }
        Ok(())
    }

    pub(crate) fn write_at(&self, bytes: &[u8], offset: u64) -> io::Result<()> {
        self.write_slices(&mut [IoSlice::new(bytes)], offset)
    }

    pub(in crate::io) fn write_slices(
        &self,
        mut slices: &mut [IoSlice<'_>],
        mut offset: u64,
    ) -> io::Result<()> {
        let mut written = 0;
        loop {
            IoSlice::advance_slices(&mut slices, written);
            offset += written as u64;
            let Some(first) = slices.first() else {
                return Ok(());
            };
            let write = |len| match len < first.len() {
                true => self.file.write_at(&first[..len], offset),
                false => retry(|| Ok(rustix::io::pwritev(self, slices, offset)?)),
            };
            written = match self.seam.allow(FileOp::Write, first.len()).and_then(write) {
                Ok(0) => return Err(self.locate(io::ErrorKind::WriteZero)),
                other => other.map_err(|error| self.locate(error))?,
            };
        }
    }

    /// Makes the contents and the length durable.
    pub(crate) fn sync(&self) -> io::Result<()> {
        self.change(FileOp::Sync, || self.file.sync_data())
    }

    pub(crate) fn persist(&self, persistence: Persistence) -> io::Result<()> {
        match persistence {
            Persistence::Cached => Ok(()),
            Persistence::WrittenOut => {
                self.change(FileOp::WriteOut, || self.write_out(WRITE_AND_WAIT))
            }
            Persistence::Synced => self.sync(),
        }
    }

    /// Sends the bytes on their way to the device, without waiting for them.
    pub(in crate::io) fn begin_write_out(&self) -> io::Result<()> {
        let begun = self.write_out(libc::SYNC_FILE_RANGE_WRITE);
        begun.map_err(|error| self.locate(error))
    }

    /// Says whether writes from now on pass the page cache by.
    pub(in crate::io) fn set_direct(&self, is_direct: bool) -> io::Result<()> {
        let flags = if is_direct {
            OFlags::DIRECT
        } else {
            OFlags::empty()
        };
        rustix::fs::fcntl_setfl(self, flags).map_err(|errno| self.locate(errno))
    }

    fn write_out(&self, flags: u32) -> io::Result<()> {
        // SAFETY: the call takes no pointer, and the descriptor is open. A length of 0 is all of it.
        match unsafe { libc::sync_file_range(self.file.as_raw_fd(), 0, 0, flags) } {
            0 => Ok(()),
            _ => Err(io::Error::last_os_error()),
        }
    }

    pub(crate) fn set_attribute(&self, name: &str, value: &[u8]) -> io::Result<()> {
        let set = || {
            Ok(rustix::fs::fsetxattr(
                self,
                name,
                value,
                XattrFlags::empty(),
            )?)
        };
        self.change(FileOp::Label, set)
    }

    /// As `sync`, with its attributes and times too.
    pub(crate) fn sync_all(&self) -> io::Result<()> {
        self.change(FileOp::Sync, || self.file.sync_all())
    }

    /// As `sync_all`, after a change to the inode, so that no earlier sync can be taken for this one.
    pub(crate) fn touch_and_sync(&self) -> io::Result<()> {
        // Only its owner may. Another user's file is synced all the same.
        let _ = (self.file).set_times(FileTimes::new().set_accessed(SystemTime::now()));
        self.sync_all()
    }

    /// Reserves `len` bytes from `offset`, and leaves the file's length as it is.
    pub(crate) fn reserve(&self, offset: u64, len: u64) -> io::Result<()> {
        let flags = FallocateFlags::KEEP_SIZE;
        Ok(rustix::fs::fallocate(self, flags, offset, len)?)
    }

    /// Makes a hole of `len` bytes from `offset`.
    pub(crate) fn punch(&self, offset: u64, len: u64) -> io::Result<()> {
        let flags = FallocateFlags::PUNCH_HOLE | FallocateFlags::KEEP_SIZE;
        Ok(rustix::fs::fallocate(self, flags, offset, len)?)
    }

    pub(crate) fn truncate(&self, len: u64) -> io::Result<()> {
        self.change(FileOp::Truncate, || self.file.set_len(len))
    }

    /// Reserves `len` bytes from `offset` and extends the file over them.
    pub(in crate::io) fn allocate(&self, offset: u64, len: u64) -> io::Result<()> {
        retry(|| {
            Ok(rustix::fs::fallocate(
                self,
                FallocateFlags::empty(),
                offset,
                len,
            )?)
        })
    }

    pub(in crate::io) fn ring_fd(&self) -> Fd {
        Fd(self.file.as_raw_fd())
    }

    /// What `persist` does, for a ring. There is nothing to do for `Cached`, so it must not ask.
    pub(in crate::io) fn persist_entry(
        &self,
        persistence: Persistence,
    ) -> io::Result<squeue::Entry> {
        if persistence == Persistence::WrittenOut {
            self.seam.check(FileOp::WriteOut)?;
            let entry = opcode::SyncFileRange::new(self.ring_fd(), 0);
            return Ok(entry.flags(WRITE_AND_WAIT).build());
        }
        self.seam.check(FileOp::Sync)?;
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
