//! The blocking steps that make a group of files whose bytes are all in memory.
//!
//! Each step is taken for all of the group before the next. That keeps the kernel's code for it in
//! the processor's cache, and has the files' writes on the device together. A file has one
//! descriptor, which is direct only for its direct write.

use std::io::{self, ErrorKind, IoSlice};
use std::sync::Arc;

use io_uring::opcode::{Write, WriteFixed};
use io_uring::squeue;

use crate::io::errors::is_transient;
use crate::io::fs::area::PinnedArea;
use crate::io::fs::fault::FileOp;
use crate::io::fs::file::{File, Persistence};
use crate::io::ring::batch::BatchRing;

/// A run of a file's bytes, which stay where they are until the file's result is given.
pub(super) struct Run {
    pub(super) slices: [IoSlice<'static>; 2],
    pub(super) offset: u64,
    /// If so, it is aligned, and all of it is in the second slice.
    pub(super) is_direct: bool,
}

pub(in crate::io) struct WholeFile {
    pub(super) area: Arc<PinnedArea>,
    pub(super) name: String,
    /// At most one of them is direct.
    pub(super) runs: Vec<Run>,
    pub(super) len: u64,
    pub(super) how: Persistence,
}

/// How many of a file's bytes went past the page cache, and how many of those from a registered buffer.
#[derive(Clone, Copy, Default)]
pub(in crate::io) struct DirectBytes {
    pub(super) all: usize,
    pub(super) fixed: usize,
}

/// A file that exists.
pub(super) struct BegunFile {
    file: File,
    cached: Vec<Run>,
    /// Until it is written.
    direct: Option<Run>,
    written: DirectBytes,
    len: u64,
    how: Persistence,
}

/// Creates the files, and sets all their writes going. With a `ring` it waits for the direct ones.
pub(super) fn begin_all(
    group: Vec<WholeFile>,
    ring: Option<&mut BatchRing>,
) -> Vec<io::Result<BegunFile>> {
    let mut files: Vec<_> = group.into_iter().map(BegunFile::create).collect();
    for step in [
        BegunFile::allocate,
        BegunFile::write_cached,
        BegunFile::begin_write_out,
    ] {
        files.iter_mut().for_each(|begun| advance(begun, step));
    }
    let Some(ring) = ring else {
        return files;
    };
    let (mut queued, mut entries) = (Vec::new(), Vec::new());
    for begun in &mut files {
        match begun.as_mut().map(|file| file.direct_entry(ring)) {
            Ok(Ok(Some(entry))) => {
                queued.push(begun);
                entries.push(entry);
            }
            Ok(Err(error)) => *begun = Err(error),
            _ => {}
        }
    }
    // SAFETY: the files keep their descriptors, and their runs' bytes stay until they are finished.
    let results = unsafe { ring.run(entries) };
    for (begun, result) in queued.into_iter().zip(results) {
        advance(begun, |file| file.note_direct(result, ring));
    }
    files
}

/// Takes `step`, unless the file has failed.
fn advance(begun: &mut io::Result<BegunFile>, step: impl FnOnce(&mut BegunFile) -> io::Result<()>) {
    if let Ok(Err(error)) = begun.as_mut().map(step) {
        *begun = Err(error);
    }
}

impl BegunFile {
    fn create(mut whole: WholeFile) -> io::Result<Self> {
        let direct = whole.runs.iter().position(|run| run.is_direct);
        Ok(Self {
            file: whole.area.create(&whole.name)?,
            direct: direct.map(|index| whole.runs.remove(index)),
            cached: whole.runs,
            written: DirectBytes::default(),
            len: whole.len,
            how: whole.how,
        })
    }

    /// A direct write that extends its file is not asynchronous. If space is short, the write says so.
    fn allocate(&mut self) -> io::Result<()> {
        if self.direct.is_some() {
            let _ = self.file.allocate(0, self.len);
        }
        Ok(())
    }

    fn write_cached(&mut self) -> io::Result<()> {
        (self.cached.iter())
            .try_for_each(|run| self.file.write_slices(&mut { run.slices }, run.offset))
    }

    fn begin_write_out(&mut self) -> io::Result<()> {
        match self.cached.is_empty() || self.how == Persistence::Cached {
            true => Ok(()),
            false => self.file.begin_write_out(),
        }
    }

    /// The entry for the direct run, if the file has one and takes it.
    fn direct_entry(&mut self, ring: &BatchRing) -> io::Result<Option<squeue::Entry>> {
        let is_taken = |_: &&mut Run| self.file.set_direct(true).is_ok();
        let Some(run) = self.direct.as_mut().filter(is_taken) else {
            return Ok(None);
        };
        let (fd, bytes) = (self.file.ring_fd(), &run.slices[1]);
        let len = self.file.seam.allow(FileOp::Write, bytes.len())? as u32;
        Ok(Some(match ring.has_registered(bytes) {
            true => (WriteFixed::new(fd, bytes.as_ptr(), len, 0).offset(run.offset)).build(),
            false => (Write::new(fd, bytes.as_ptr(), len).offset(run.offset)).build(),
        }))
    }

    /// Takes that entry's result. What the ring has left short or refused is for `finish` to repeat.
    fn note_direct(&mut self, result: io::Result<usize>, ring: &BatchRing) -> io::Result<()> {
        let len = match result {
            Err(error) if is_transient(&error) || error.kind() == ErrorKind::InvalidInput => 0,
            other => other.map_err(|error| self.file.locate(error))?,
        };
        if let Some(run) = self.direct.take_if(|run| run.slices[1].len() == len) {
            self.written.all = len;
            self.written.fixed = if ring.has_registered(&run.slices[1]) {
                len
            } else {
                0
            };
        }
        Ok(())
    }

    /// Whether `finish` would begin something, and not only wait for what is under way.
    pub(super) fn needs_own_thread(&self) -> bool {
        self.direct.is_some() || self.how == Persistence::Synced
    }

    /// Does all that is left, and closes the file.
    pub(super) fn finish(mut self) -> io::Result<DirectBytes> {
        if let Some(run) = self.direct {
            let write = |is_direct| {
                self.file.set_direct(is_direct)?;
                self.file.write_slices(&mut { run.slices }, run.offset)
            };
            match write(true) {
                Ok(()) => self.written.all = run.slices[1].len(),
                Err(error) if error.kind() == ErrorKind::InvalidInput => write(false)?,
                Err(error) => return Err(error),
            }
        }
        self.file.persist(self.how).map(|()| self.written)
    }
}
