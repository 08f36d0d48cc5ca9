//! A run of a file's bytes, wherever they lie in memory, and the write that puts it on disk.

use std::io::{self, ErrorKind, IoSlice};
use std::mem::ManuallyDrop;
use std::rc::Rc;
use std::sync::Arc;

use io_uring::opcode::{WriteFixed, Writev};
use io_uring::squeue::Flags;

use super::whole::{Run, WholeFile};
use crate::io::buffer::block::Span;
use crate::io::errors::is_transient;
use crate::io::fs::area::PinnedArea;
use crate::io::fs::fault::FileOp;
use crate::io::fs::file::{File, Persistence};
use crate::io::host::threads::Lane;
use crate::io::resources::Io;
use crate::io::ring::queue::Ring;

/// The bytes of `owned`, then those of `span`. They never change once it is built.
pub(super) struct Extent {
    pub(super) owned: Vec<u8>,
    pub(super) span: Option<Span>,
    pub(super) offset: u64,
    /// Whether it is aligned, in memory and in the file, for a direct write.
    pub(super) is_direct: bool,
}

impl Extent {
    fn pieces(&self) -> [&[u8]; 2] {
        [&self.owned, self.span.as_ref().map_or(&[], Span::bytes)]
    }

    pub(super) fn len(&self) -> usize {
        self.pieces().iter().map(|piece| piece.len()).sum()
    }

    pub(super) fn end(&self) -> u64 {
        self.offset + self.len() as u64
    }

    /// The first `len` bytes.
    ///
    /// # Safety
    ///
    /// The extent must live for as long as the slices are used. Moving it does not move the bytes.
    unsafe fn slices(&self, mut len: usize) -> [IoSlice<'static>; 2] {
        self.pieces().map(|piece| {
            let piece = &piece[..len.min(piece.len())];
            len -= piece.len();
            // SAFETY: the bytes neither move nor change while the extent lives.
            IoSlice::new(unsafe { &*std::ptr::from_ref(piece) })
        })
    }
}

/// Awaits `job`, which must have done with the bytes when it ends, on whichever thread.
async fn lend<T>(extents: Vec<Extent>, job: impl AsyncFnOnce(Vec<Run>) -> T) -> T {
    // If this future is dropped, the thread reads on, so the extents have to be leaked.
    let extents = ManuallyDrop::new(extents);
    let runs = extents.iter().map(|extent| Run {
        // SAFETY: the extent is dropped only when the job has ended.
        slices: unsafe { extent.slices(usize::MAX) },
        offset: extent.offset,
        is_direct: extent.is_direct && extent.owned.is_empty(),
    });
    let result = job(runs.collect()).await;
    drop(ManuallyDrop::into_inner(extents));
    result
}

/// The two descriptors of one file that a write may use.
#[derive(Clone)]
pub(super) struct Descriptors {
    pub(super) cached: Arc<File>,
    pub(super) direct: Option<Arc<File>>,
}

impl Descriptors {
    pub(super) fn new(cached: Arc<File>) -> Self {
        let direct = None;
        Self { cached, direct }
    }
}

impl Io {
    /// Writes all of `extent`, and then takes the file as far as `how` says. The extent's buffer
    /// is let go as soon as it is written.
    ///
    /// The ring gets one try. What it leaves undone, a disk thread does from the start: that can wait
    /// where the ring would not, and writing the same bytes twice does no harm.
    pub(super) async fn write(
        &self,
        mut files: Descriptors,
        extent: Extent,
        how: Persistence,
    ) -> io::Result<()> {
        files.direct.take_if(|_| !extent.is_direct);
        let (unwritten, is_persisted) = match &self.ring {
            _ if extent.len() == 0 => (None, false),
            Some(ring) => self.write_on_ring(ring, &files, extent, how).await?,
            None => (Some(extent), false),
        };
        if let Some(extent) = unwritten {
            self.write_on_thread(files.clone(), extent).await?;
        }
        if is_persisted || how == Persistence::Cached {
            return Ok(());
        }
        self.blocking(Lane::Write, move || files.cached.persist(how))
            .await
    }

    /// Gives the extent back unless all of it is written, and says whether the file has been taken as
    /// far as `how` says, by an operation that was linked to the write.
    async fn write_on_ring(
        &self,
        ring: &Rc<Ring>,
        files: &Descriptors,
        extent: Extent,
        how: Persistence,
    ) -> io::Result<(Option<Extent>, bool)> {
        let file = files.direct.as_ref().unwrap_or(&files.cached);
        let (len, offset, cuts) = (extent.len(), extent.offset, ring.cuts.get());
        let allowed = file.seam.allow(FileOp::Write, len)?;
        let is_fixed = self.abilities().fixed_writes
            && extent.owned.is_empty()
            && extent.span.as_ref().is_some_and(Span::is_registered);
        // SAFETY: the slices go only to the operation, which keeps the extent.
        let mut slices = Vec::from(unsafe { extent.slices(allowed) });
        // An empty slice has no aligned address, for which the kernel may refuse a direct write.
        slices.retain(|slice| !slice.is_empty());
        let fd = file.ring_fd();
        let entry = match is_fixed {
            true => WriteFixed::new(fd, slices[0].as_ptr(), allowed as u32, 0)
                .offset(offset)
                .build(),
            // `IoSlice` has the layout of `iovec`.
            false => Writev::new(fd, slices.as_ptr().cast(), slices.len() as u32)
                .offset(offset)
                .build(),
        };
        // Tried on the submitting thread, a write sleeps there when the disk's queue is full.
        let (entry, keep) = (
            entry.flags(Flags::ASYNC),
            (extent, slices, Arc::clone(file)),
        );
        let (write, sync) = if how == Persistence::Cached {
            let [slot] = ring.reserve().await;
            // SAFETY: `keep` owns the slices, the bytes and the descriptor.
            (unsafe { slot.submit(entry, keep) }, None)
        } else {
            let [first, second] = ring.reserve().await;
            let (sync, file) = (files.cached.persist_entry(how)?, Arc::clone(&files.cached));
            // SAFETY: as above, and `file` owns the descriptor of the sync.
            unsafe {
                let write = first.submit(entry.flags(Flags::IO_LINK), keep);
                (write, Some(second.submit(sync, file)))
            }
        };
        let (written, (extent, ..)) = write.await;
        let is_written = match written {
            Ok(written) => written == len,
            Err(error) if is_transient(&error) || refuses_direct(files, &error) => false,
            Err(error) => return Err(error),
        };
        if is_written {
            self.count_written(len, files.direct.is_some());
            self.counters
                .written_fixed
                .add(if is_fixed { len } else { 0 });
        }
        let unwritten = Some(extent).filter(|_| !is_written);
        let Some(sync) = sync else {
            return Ok((unwritten, false));
        };
        self.counters.linked_syncs.add(is_written.into());
        match sync.await.0 {
            // A second sync would report success for the pages that this one has lost.
            Err(error) if !is_transient(&error) => Err(error),
            // If its chain was cut, it may have run before the write.
            synced => Ok((
                unwritten,
                is_written && synced.is_ok() && ring.cuts.get() == cuts,
            )),
        }
    }

    async fn write_on_thread(&self, files: Descriptors, extent: Extent) -> io::Result<()> {
        let len = extent.len();
        let write = move |Run { slices, offset, .. }| {
            let write_to = |file: &File| file.write_slices(&mut { slices }, offset);
            match files.direct.as_deref().map(write_to) {
                Some(Err(error)) if !refuses_direct(&files, &error) => Err(error),
                Some(Ok(())) => Ok(true),
                _ => write_to(&files.cached).map(|()| false),
            }
        };
        let job = async |mut runs: Vec<Run>| {
            (self.blocking(Lane::Write, move || write(runs.remove(0)))).await
        };
        self.count_written(len, lend(vec![extent], job).await?);
        Ok(())
    }

    /// Makes a file of `extents` alone, from its creation to its close, in a group with others.
    pub(super) async fn write_whole(
        &self,
        area: Arc<PinnedArea>,
        name: String,
        extents: Vec<Extent>,
        how: Persistence,
    ) -> io::Result<()> {
        let len = extents.last().map_or(0, Extent::end);
        let job = async |runs| {
            self.groups
                .write(WholeFile {
                    area,
                    name,
                    runs,
                    len,
                    how,
                })
                .await
        };
        let direct = lend(extents, job).await?;
        self.count_written(direct.all, true);
        self.count_written(len as usize - direct.all, false);
        self.counters.written_fixed.add(direct.fixed);
        Ok(())
    }

    fn count_written(&self, len: usize, is_direct: bool) {
        match is_direct {
            true => self.counters.written_direct.add(len),
            false => self.counters.written_cached.add(len),
        }
    }
}

/// Some file systems take O_DIRECT at open and refuse it at a write. So does any, for the unaligned
/// rest of a short write.
fn refuses_direct(files: &Descriptors, error: &io::Error) -> bool {
    files.direct.is_some() && error.kind() == ErrorKind::InvalidInput
}
