//! The calls with which a worker opens and reads a file itself, if the kernel has it all in memory.
//!
//! Each gives up where it could wait for the disk, or where the kernel or a seccomp profile refuses
//! it. The caller then leaves the work to a disk thread, which also meets any real error.

use std::ops::Range;
use std::os::fd::{AsFd, AsRawFd};

use rustix::fs::{Mode, OFlags, ResolveFlags};
use rustix::mm::{MapFlags, ProtFlags};

use super::dir::Dir;
use super::file::File;
use super::file_system;

/// Linux 6.5 gave it this number on all architectures but Alpha and MIPS. The project's seccomp profile
/// leaves it out, as Podman's own does, and `mincore` then serves alone.
const SYS_CACHESTAT: libc::c_long = 451;
/// `cachestat` costs less than a mapping, but more for each page.
const MOST_COUNTED: u64 = 256 << 10;
/// A new access time is a write to the file system's journal.
const FLAGS: OFlags = OFlags::NONBLOCK.union(OFlags::NOATIME);

impl Dir {
    /// Whether only this kernel changes its file system, and no daemon or server has a say in an open.
    pub(crate) fn is_local(&self) -> bool {
        file_system::is_local(self)
    }

    /// Opens `path` below this folder, which must be [local](Self::is_local), through cached names
    /// alone. It follows no link and enters no other mount.
    pub(crate) fn open_cached(&self, path: String) -> Option<(File, rustix::fs::Stat)> {
        let how = ResolveFlags::CACHED
            | ResolveFlags::BENEATH
            | ResolveFlags::NO_SYMLINKS
            | ResolveFlags::NO_XDEV;
        let flags = FLAGS | OFlags::RDONLY | OFlags::CLOEXEC;
        let fd = rustix::fs::openat2(self, &path, flags, Mode::empty(), how).ok()?;
        let mut file = File::new(fd.into(), path, Default::default());
        let stat = file.stat().ok()?;
        file.cacheable_len = Some(stat.st_size as u64);
        Some((file, stat))
    }
}

impl File {
    /// Has a file of `len` bytes on a [local](Dir::is_local) file system read as one from
    /// [`Dir::open_cached`] is, after this has counted as an access. False unless the process owns it,
    /// as it must for the kernel to say what is cached. Blocks.
    pub(crate) fn allow_cached_reads(&mut self, len: u64) -> bool {
        let _ = rustix::io::pread(&*self, &mut [0], len);
        self.cacheable_len = rustix::fs::fcntl_setfl(&*self, FLAGS).ok().map(|()| len);
        self.cacheable_len.is_some()
    }

    /// Brings the first `len` bytes into the page cache, in one read from the disk. Blocks.
    pub(crate) fn prefetch(&self, len: u64) {
        if let Some(len) = std::num::NonZero::new(len) {
            let _ = rustix::fs::fadvise(self, 0, Some(len), rustix::fs::Advice::WillNeed);
            let _ = self.read_at(&mut [0], len.get() - 1);
        }
    }

    /// Whether the page cache has a page for all of `range`, though the disk may still be filling it.
    pub(super) fn has_pages(&self, range: Range<u64>) -> bool {
        let counted = (range.end - range.start <= MOST_COUNTED).then(|| self.count_pages(&range));
        match counted.flatten() {
            Some(count) => count == pages(&range).count() as u64,
            None => self.has_bytes(range),
        }
    }

    fn count_pages(&self, range: &Range<u64>) -> Option<u64> {
        let (asked, mut counts) = ([range.start, range.end - range.start], [0_u64; 5]);
        let fd = self.as_fd().as_raw_fd();
        // SAFETY: the descriptor is open. The call reads two 64-bit numbers and writes five.
        let result =
            unsafe { libc::syscall(SYS_CACHESTAT, fd, asked.as_ptr(), counts.as_mut_ptr(), 0) };
        (result == 0).then_some(counts[0])
    }

    /// Whether `sendfile` would find `range` at hand. The disk fills pages mostly in order, so a short
    /// range is judged by its ends. Reading one also fails while XFS has the file locked to delete it.
    pub(super) fn can_splice(&self, range: Range<u64>) -> bool {
        let has_byte = |at| self.read_now(at..at + 1).is_some();
        let is_cached = match range.end - range.start <= MOST_COUNTED {
            true => self.has_pages(range.clone()) && has_byte(range.end - 1),
            false => self.has_bytes(range.clone()),
        };
        is_cached && has_byte(range.start)
    }

    /// Whether all of `range` has been read from the disk, and is still in the page cache.
    fn has_bytes(&self, range: Range<u64>) -> bool {
        let (pages, page_size) = (pages(&range), rustix::param::page_size());
        let mut states = vec![0_u8; pages.clone().count()];
        let (start, len) = (pages.start * page_size as u64, states.len() * page_size);
        let (null, access) = (std::ptr::null_mut(), ProtFlags::empty());
        // SAFETY: the kernel chooses the address, and nothing touches the mapping before it is removed.
        // `states` has a byte for each of its pages.
        let is_told = unsafe {
            rustix::mm::mmap(null, len, access, MapFlags::SHARED, self, start).is_ok_and(|map| {
                let result = libc::mincore(map, len, states.as_mut_ptr());
                let _ = rustix::mm::munmap(map, len);
                result == 0
            })
        };
        is_told && states.iter().fold(1, |all, state| all & state) == 1
    }

    /// Reads the start of `range`, which must [have pages](Self::has_pages): since Linux 6.12 a miss
    /// makes this call queue the read, and it then waits for the file's extents and for a full queue.
    pub(super) fn read_now(&self, range: Range<u64>) -> Option<Vec<u8>> {
        let len = (range.end - range.start) as usize;
        let mut bytes = Vec::<u8>::with_capacity(len);
        let target = libc::iovec {
            iov_base: bytes.as_mut_ptr().cast(),
            iov_len: len,
        };
        let (fd, offset) = (self.as_fd().as_raw_fd(), range.start.try_into().ok()?);
        // SAFETY: the descriptor is open, and `target` is the vector's spare room.
        let read = unsafe { libc::preadv2(fd, &target, 1, offset, libc::RWF_NOWAIT) };
        let read = usize::try_from(read).ok().filter(|&read| read > 0)?;
        // SAFETY: the kernel has written so many bytes.
        unsafe { bytes.set_len(read) };
        Some(bytes)
    }
}

/// The numbers of the pages that `range` touches.
fn pages(range: &Range<u64>) -> Range<u64> {
    let size = rustix::param::page_size() as u64;
    range.start / size..range.end.div_ceil(size)
}
