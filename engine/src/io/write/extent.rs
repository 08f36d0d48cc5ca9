//! A run of a file's bytes, wherever they lie in memory, and the write that puts it on disk.

use std::io::{self, ErrorKind, IoSlice};
use std::mem::ManuallyDrop;
use std::rc::Rc;
use std::sync::Arc;

use io_uring::{opcode, squeue};
use rustix::io::Errno;

use crate::io::buffer::block::Span;
use crate::io::errors::is_transient;
use crate::io::fs::fault::FileOp;
use crate::io::fs::file::{File, Persistence, retry};
use crate::io::host::threads::Lane;
use crate::io::resources::Io;
use crate::io::ring::queue::{Operation, Ring};

/// The bytes of `owned`, then those of `span`. They never change once it is built.
pub(super) struct Extent {
    pub(super) owned: Vec<u8>,
    pub(super) span: Option<Span>,
    pub(super) offset: u64,
    /// Whether it is aligned, in memory and in the file, for a direct write.
    pub(super) is_direct: bool,
}

/// What a write in flight keeps alive. The slices point into the extent.
struct Lent {
    slices: Vec<IoSlice<'static>>,
    extent: Rc<Extent>,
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

    /// Lends `len` bytes, after the first `skip`, to a write.
    fn lend(self: &Rc<Self>, mut skip: usize, mut len: usize) -> Lent {
        let mut slices = Vec::with_capacity(2);
        for piece in self.pieces() {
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
        }
    }
}

/// The two descriptors of one file that a write may use.
pub(super) struct Descriptors {
    pub(super) cached: Arc<File>,
    pub(super) direct: Option<Arc<File>>,
}

impl Io {
    /// Writes all of `extent`, and then takes the file as far as `how` says. The extent's buffer
    /// is let go as soon as it is written.
    pub(super) async fn write(
        &self,
        files: Descriptors,
        extent: Extent,
        how: Persistence,
    ) -> io::Result<()> {
        let (len, offset) = (extent.len(), extent.offset);
        let mut direct = files.direct.filter(|_| extent.is_direct);
        let mut ring = self.ring.as_ref();
        let cuts = || self.ring.as_ref().map(|ring| ring.cuts.get());
        let cuts_before = cuts();
        let extent = Rc::new(extent);
        let mut done = 0;
        let mut linked_sync = None;
        while done < len {
            let file = direct.as_ref().unwrap_or(&files.cached);
            let allowed = file.seam.allow(FileOp::Write, len - done)?;
            let lent = extent.lend(done, allowed);
            let at = offset + done as u64;
            let written = if let Some(ring) = ring {
                let then_sync = (how != Persistence::Cached && done + allowed == len)
                    .then_some((&files.cached, how));
                let (written, sync) = self.write_on_ring(ring, file, lent, at, then_sync).await?;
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
            } else {
                let file = Arc::clone(file);
                let write = move |slices: &mut [IoSlice<'_>]| {
                    retry(|| Ok(rustix::io::pwritev(&*file, slices, at)?))
                };
                let Lent { mut slices, extent } = lent;
                lent_to_thread(
                    extent,
                    self.blocking(Lane::Write, move || write(&mut slices)),
                )
                .await
            };
            match written {
                Ok(0) => return Err(ErrorKind::WriteZero.into()),
                Ok(n) => {
                    let counters = &self.counters;
                    if direct.is_some() {
                        &counters.written_direct
                    } else {
                        &counters.written_cached
                    }
                    .add(n);
                    done += n;
                }
                // Some file systems take O_DIRECT at open and refuse it here. So does any, for
                // the unaligned rest of a short write.
                Err(error) if error.kind() == ErrorKind::InvalidInput && direct.is_some() => {
                    direct = None
                }
                // A thread of the engine's own can wait where the ring would not.
                Err(error) if ring.is_some() && is_transient(&error) => ring = None,
                Err(error) => return Err(error),
            }
        }
        drop(extent);
        match linked_sync {
            Some(sync) => {
                self.counters.linked_syncs.add(1);
                self.conclude_persist(sync, how).await?;
                // If its chain was cut, it may have run before the write.
                if cuts() == cuts_before {
                    Ok(())
                } else {
                    self.persist(&files.cached, how).await
                }
            }
            None => self.persist(&files.cached, how).await,
        }
    }

    /// Makes a file of `extent` alone, from its creation to its close, in one trip to a thread.
    pub(super) async fn write_whole(
        &self,
        create: impl FnOnce() -> io::Result<File> + Send + 'static,
        extent: Extent,
        how: Persistence,
    ) -> io::Result<()> {
        let len = extent.len();
        let write = move |mut slices: &mut [IoSlice<'_>]| {
            let (file, mut done) = (create()?, 0);
            while done < len {
                let allowed = file.seam.allow(FileOp::Write, len - done)?;
                let written = retry(|| match slices.first() {
                    Some(first) if allowed < len - done => Ok(rustix::io::pwrite(
                        &file,
                        &first[..first.len().min(allowed)],
                        done as u64,
                    )?),
                    _ => Ok(rustix::io::pwritev(&file, slices, done as u64)?),
                });
                let written = written.map_err(|error| file.locate(error))?;
                if written == 0 {
                    return Err(file.locate(ErrorKind::WriteZero));
                }
                IoSlice::advance_slices(&mut slices, written);
                done += written;
            }
            Ok(file)
        };
        let Lent { mut slices, extent } = Rc::new(extent).lend(0, len);
        let write = move || write(&mut slices);
        let finish = move |file: File| file.persist(how);
        let done = async {
            match how {
                Persistence::Cached => self.blocking(Lane::Create, move || finish(write()?)).await,
                Persistence::Synced => self.blocking(Lane::Write, move || finish(write()?)).await,
                Persistence::WrittenOut => {
                    let begin = move || write().and_then(File::begin_write_out);
                    self.threads.begin_and_wait(begin, finish).await
                }
            }
        };
        lent_to_thread(extent, done).await?;
        self.counters.written_cached.add(len);
        Ok(())
    }

    /// Returns the write's result, and the sync that was linked to it, which may still be running.
    async fn write_on_ring(
        &self,
        ring: &Rc<Ring>,
        file: &Arc<File>,
        lent: Lent,
        offset: u64,
        then_sync: Option<(&Arc<File>, Persistence)>,
    ) -> io::Result<(io::Result<usize>, Option<Operation<Arc<File>>>)> {
        let is_fixed = self.abilities().fixed_writes
            && lent.extent.owned.is_empty()
            && lent.extent.span.as_ref().is_some_and(Span::is_registered);
        let entry = match &lent.slices[..] {
            [bytes] if is_fixed => {
                opcode::WriteFixed::new(file.ring_fd(), bytes.as_ptr(), bytes.len() as u32, 0)
                    .offset(offset)
                    .build()
            }
            // `IoSlice` has the layout of `iovec`.
            slices => {
                opcode::Writev::new(file.ring_fd(), slices.as_ptr().cast(), slices.len() as u32)
                    .offset(offset)
                    .build()
            }
        };
        // Tried on the submitting thread, a write sleeps there when the disk's queue is full.
        let entry = entry.flags(squeue::Flags::ASYNC);
        let keep = (lent, Arc::clone(file));
        let (write, sync) = if let Some((file, how)) = then_sync {
            let [first, second] = ring.reserve().await;
            let sync_entry = file.persist_entry(how)?;
            // SAFETY: `keep` owns the slices, the bytes and the descriptor of the write, and the
            // file that of the sync.
            unsafe {
                let write = first.submit(entry.flags(squeue::Flags::IO_LINK), keep);
                (write, Some(second.submit(sync_entry, Arc::clone(file))))
            }
        } else {
            let [slot] = ring.reserve().await;
            // SAFETY: `keep` owns the slices, the bytes and the descriptor.
            (unsafe { slot.submit(entry, keep) }, None)
        };
        let (written, _) = write.await;
        if let (Ok(len), true) = (&written, is_fixed) {
            self.counters.written_fixed.add(*len);
        }
        Ok((written, sync))
    }
}

/// Awaits a job that reads slices of `extent`.
async fn lent_to_thread<T>(extent: Rc<Extent>, job: impl Future<Output = T>) -> T {
    // If this future is dropped, the thread reads on, so the extent has to be leaked.
    let extent = ManuallyDrop::new(extent);
    let result = job.await;
    drop(ManuallyDrop::into_inner(extent));
    result
}
