//! A range of a file, read or sent step by step: by the worker where the page cache has the step,
//! and otherwise by a disk thread.

use std::io;
use std::net::TcpStream;
use std::ops::Range;
use std::sync::Arc;

use super::file::File;
use crate::io::host::threads::Lane;
use crate::io::resources::Io;

/// Reading a cached page can start the kernel's readahead, so this much beyond a step must be cached too.
const READAHEAD: u64 = 2 << 20;
/// The most that one call sends, on the worker and on a disk thread.
const WORKER_BURST: u64 = 2 << 20;
const THREAD_BURST: u64 = 8 << 20;

pub(crate) struct Excerpt {
    file: Arc<File>,
    /// What is left of it.
    range: Range<u64>,
    /// How far the last look ahead holds, and whether it found everything cached.
    outlook: (u64, bool),
}

impl Excerpt {
    pub(crate) fn new(file: Arc<File>, range: Range<u64>) -> Self {
        Self {
            file,
            range,
            outlook: (0, false),
        }
    }

    pub(crate) fn len(&self) -> u64 {
        self.range.end.saturating_sub(self.range.start)
    }

    pub(crate) fn is_empty(&self) -> bool {
        self.range.is_empty()
    }

    fn front(&self, step: u64) -> Range<u64> {
        self.range.start..self.range.start + self.len().min(step)
    }

    /// The next `step` bytes, if `is_cached` holds for them and for what the kernel would read ahead.
    fn cached(
        &mut self,
        step: u64,
        is_cached: fn(&File, Range<u64>) -> bool,
    ) -> Option<Range<u64>> {
        let (file_len, front) = (self.file.cacheable_len?, self.front(step));
        if front.end <= self.outlook.0 {
            return (self.outlook.1 && is_cached(&self.file, front.clone())).then_some(front);
        }
        let until = self.range.end.min(front.end + READAHEAD);
        let end = file_len.min(until + READAHEAD).max(until);
        self.outlook = (until, is_cached(&self.file, front.start..end));
        self.outlook.1.then_some(front)
    }

    /// Takes up to `step` bytes off its front. A file that ends before it does gives `UnexpectedEof`.
    pub(crate) async fn read(&mut self, io: &Io, step: u64) -> io::Result<Vec<u8>> {
        if self.is_empty() {
            return Ok(Vec::new());
        }
        let cached = self.cached(step, File::has_pages);
        let bytes = match cached.and_then(|front| self.file.read_now(front)) {
            Some(bytes) => bytes,
            None => {
                let (file, front) = (Arc::clone(&self.file), self.front(step));
                let mut bytes = vec![0; (front.end - front.start) as usize];
                let read = move || file.read_at(&mut bytes, front.start).map(|()| bytes);
                io.blocking(Lane::Read, read).await?
            }
        };
        self.range.start += bytes.len() as u64;
        Ok(bytes)
    }

    /// Sends as much of its front as `stream` has room for. Zero means that the file is shorter.
    ///
    /// `sendfile` splices through a pipe that the kernel keeps for the thread, so a slow reader
    /// holds none. It has no way to refuse a page that must be waited for.
    pub(in crate::io) async fn send(&mut self, io: &Io, to: &Arc<TcpStream>) -> io::Result<usize> {
        let send = |to: &TcpStream, file: &File, Range { mut start, end }| {
            let len = (end - start) as usize;
            Ok(rustix::fs::sendfile(to, file, Some(&mut start), len)?)
        };
        let sent = match self.cached(WORKER_BURST, File::can_splice) {
            Some(front) => send(to, &self.file, front)?,
            None => {
                let (to, file) = (Arc::clone(to), Arc::clone(&self.file));
                let front = self.front(THREAD_BURST);
                (io.blocking(Lane::Read, move || send(&to, &file, front))).await?
            }
        };
        self.range.start += sent as u64;
        Ok(sent)
    }
}
