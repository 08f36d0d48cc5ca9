//! A run of a file's bytes, wherever they lie in memory, and the write that puts it on disk.

use std::io::{self, IoSlice};
use std::mem::ManuallyDrop;
use std::ops::Range;
use std::rc::Rc;
use std::sync::Arc;

use io_uring::{opcode, squeue};
use rustix::io::Errno;

use super::fault::Step;
use super::ring::Ring;
use super::{Block, File, Io};

/// One below the kernel's limit for a vectored write, which leaves room for the owned bytes.
pub(super) const MAX_SPANS: usize = 1023;

/// A file of up to this size that is not to be synced is written by the worker itself.
const SMALL_FILE: u64 = 64 << 10;

/// The bytes of `owned`, then those of each span of `block`. They never change once it is built.
pub(super) struct Extent {
    pub(super) owned: Vec<u8>,
    pub(super) block: Option<Rc<Block>>,
    pub(super) spans: Vec<Range<usize>>,
    pub(super) offset: u64,
    /// Whether it ends its file.
    pub(super) is_last: bool,
}

/// What a write in flight keeps alive. The slices point into the extent.
struct Lent {
    slices: Vec<IoSlice<'static>>,
    extent: Rc<Extent>,
    file: Arc<File>,
}

impl Extent {
    pub(super) fn len(&self) -> usize {
        self.owned.len() + self.spans.iter().map(Range::len).sum::<usize>()
    }

    /// Lends `len` bytes, after the first `skip`, to a write.
    fn lend(self: &Rc<Self>, file: &Arc<File>, mut skip: usize, mut len: usize) -> Lent {
        let in_block = self
            .block
            .iter()
            .flat_map(|block| self.spans.iter().map(|span| block.slice(span.clone())));
        let mut slices = Vec::with_capacity(self.spans.len() + 1);
        for piece in std::iter::once(&self.owned[..]).chain(in_block) {
            let skipped = skip.min(piece.len());
            let piece = &piece[skipped..][..len.min(piece.len() - skipped)];
            skip -= skipped;
            len -= piece.len();
            if !piece.is_empty() {
                // SAFETY: the bytes neither move nor change while the extent lives, and every user
                // of the slices holds `Lent::extent` until it has done with them.
                slices.push(IoSlice::new(unsafe { &*std::ptr::from_ref(piece) }));
            }
        }
        Lent {
            slices,
            extent: Rc::clone(self),
            file: Arc::clone(file),
        }
    }
}

impl Lent {
    fn is_fixed(&self) -> bool {
        let extent = &self.extent;
        let registered = extent
            .block
            .as_ref()
            .is_some_and(|block| block.is_registered());
        registered && extent.owned.is_empty() && self.slices.len() == 1
    }

    fn entry(&self, offset: u64) -> squeue::Entry {
        let fd = self.file.ring_fd();
        if self.is_fixed() {
            let bytes = &self.slices[0];
            return opcode::WriteFixed::new(fd, bytes.as_ptr(), bytes.len() as u32, 0)
                .offset(offset)
                .build();
        }
        // `IoSlice` has the layout of `iovec`.
        opcode::Writev::new(fd, self.slices.as_ptr().cast(), self.slices.len() as u32)
            .offset(offset)
            .build()
    }
}

/// The two descriptors of one file that a write may use.
pub(super) struct Target<'a> {
    pub(super) cached: &'a Arc<File>,
    pub(super) direct: Option<&'a Arc<File>>,
}

impl Io {
    /// Writes all of `extent`, and then syncs the file if asked. The extent's buffer is let go as
    /// soon as it is written.
    pub(super) async fn write(
        &self,
        mut target: Target<'_>,
        extent: Extent,
        sync: bool,
    ) -> io::Result<()> {
        let (len, offset) = (extent.len(), extent.offset);
        // Most file systems make the ring hand a cached write to a kernel thread, and that costs
        // more than the copy. Where a sync follows, the thread is needed anyway.
        let is_small_file = !sync && extent.is_last && offset + len as u64 <= SMALL_FILE;
        let extent = Rc::new(extent);
        let mut done = 0;
        let mut linked_sync = None;
        while done < len {
            let file = target.direct.unwrap_or(target.cached);
            let allowed = file.seam.allow(Step::Write, len - done)?;
            let lent = extent.lend(file, done, allowed);
            let at = offset + done as u64;
            let written = match &self.ring {
                _ if is_small_file => {
                    rustix::io::pwritev(&**file, &lent.slices, at).map_err(Into::into)
                }
                Some(ring) => {
                    let then_sync = (sync && done + allowed == len).then_some(target.cached);
                    let (written, sync) = self.write_on_ring(ring, lent, at, then_sync).await?;
                    match sync {
                        Some(sync) if written.as_ref().is_ok_and(|&n| n == allowed) => {
                            linked_sync = Some(sync)
                        }
                        // A short or failed write cancels its sync. Should the sync have run and
                        // failed, a later one would report success for the pages that it lost.
                        Some(sync) => match sync.await.0 {
                            Err(error) if Errno::from_io_error(&error) != Some(Errno::CANCELED) => {
                                return Err(error);
                            }
                            _ => {}
                        },
                        None => {}
                    }
                    written
                }
                None => self.write_on_thread(lent, at).await,
            };
            match written {
                Ok(0) => return Err(io::ErrorKind::WriteZero.into()),
                Ok(n) if target.direct.is_some() => {
                    self.counters.written_direct.add(n);
                    done += n;
                }
                Ok(n) => {
                    self.counters.written_cached.add(n);
                    done += n;
                }
                // Some file systems take O_DIRECT at open and refuse it here. So does any, for
                // the unaligned rest of a short write.
                Err(error)
                    if error.kind() == io::ErrorKind::InvalidInput && target.direct.is_some() =>
                {
                    target.direct = None
                }
                Err(error) if error.kind() == io::ErrorKind::Interrupted => {}
                Err(error) => return Err(error),
            }
        }
        drop(extent);
        match linked_sync {
            Some(sync) => {
                self.counters.linked_syncs.add(1);
                sync.await.0.map(drop)
            }
            None if sync => self.sync(target.cached).await,
            None => Ok(()),
        }
    }

    /// Returns the write's result, and the sync that was linked to it, which may still be running.
    async fn write_on_ring(
        &self,
        ring: &Rc<Ring>,
        lent: Lent,
        offset: u64,
        then_sync: Option<&Arc<File>>,
    ) -> io::Result<(io::Result<usize>, Option<super::ring::Operation<Arc<File>>>)> {
        let entry = lent.entry(offset);
        let (write, sync) = if let Some(file) = then_sync {
            let [first, second] = ring.reserve().await;
            let sync_entry = file.sync_entry()?;
            // SAFETY: `lent` owns the slices, the bytes and the descriptor of the write, and the
            // file that of the sync.
            unsafe {
                let write = first.submit(entry.flags(squeue::Flags::IO_LINK), lent);
                (write, Some(second.submit(sync_entry, Arc::clone(file))))
            }
        } else {
            let [slot] = ring.reserve().await;
            // SAFETY: `lent` owns the slices, the bytes and the descriptor.
            (unsafe { slot.submit(entry, lent) }, None)
        };
        let (written, lent) = write.await;
        if let (Ok(len), true) = (&written, lent.is_fixed()) {
            self.counters.written_fixed.add(*len);
        }
        Ok((written, sync))
    }

    async fn write_on_thread(&self, lent: Lent, offset: u64) -> io::Result<usize> {
        let Lent {
            slices,
            extent,
            file,
        } = lent;
        // If this future is dropped, the thread reads on, so the extent has to be leaked.
        let extent = ManuallyDrop::new(extent);
        let written = self
            .blocking(move || Ok(rustix::io::pwritev(&*file, &slices, offset)?))
            .await;
        drop(ManuallyDrop::into_inner(extent));
        written
    }
}
