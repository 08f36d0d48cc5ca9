//! The file that a writer writes to: its creation, its preallocation and its writes in flight. Each
//! write runs as a task, and the first failure fails all that follows.

use std::cell::{Cell, OnceCell, RefCell};
use std::io;
use std::rc::Rc;
use std::sync::Arc;
use std::task::{Context, Waker};

use tokio::sync::{Notify, Semaphore};

use super::extent::{Descriptors, Extent};
use crate::io::errors::duplicate;
use crate::io::fs::area::PinnedArea;
use crate::io::fs::file::{File, Persistence};
use crate::io::fs::file_system::free_space;
use crate::io::host::threads::Lane;
use crate::io::resources::Io;

/// Space is reserved ahead by this multiple of the bytes received, up to the bound below.
const PREALLOCATION_FACTOR: u64 = 15;
const MAX_PREALLOCATION: u64 = 256 << 20;

/// What a writer shares with its writes in flight.
pub(super) struct OutputFile {
    pub(super) io: Rc<Io>,
    area: Arc<PinnedArea>,
    name: String,
    /// Where the writer began.
    first_offset: u64,
    /// `None` until the file is created.
    files: RefCell<Option<Descriptors>>,
    has_tried_direct: Cell<bool>,
    /// The length that preallocation has given the file, and the most that it may give.
    allocated: Cell<u64>,
    pub(super) allocation_limit: Cell<u64>,
    /// Held while any of the above changes.
    preparing: Semaphore,
    writes: Cell<usize>,
    /// The first failure. It stays, so that nothing after it can succeed.
    failure: OnceCell<io::Error>,
    landed: Notify,
    /// Where each write begins that has not succeeded, and where the last of all ends.
    unwritten: RefCell<Vec<u64>>,
    launched: Cell<u64>,
    /// Who is told how much of the file is written, from what length on.
    reader: OnceCell<(Box<OnWritten>, u64)>,
}

pub(super) type OnWritten = dyn Fn(&Arc<File>, u64);

/// What a write needs of its file beyond being open.
#[derive(Clone, Copy, Default)]
pub(super) struct Need {
    pub(super) is_direct: bool,
    /// The length that it should have already.
    pub(super) len: u64,
}

impl OutputFile {
    /// Without a `file`, one is created as `name` in `area`.
    pub(super) fn new(
        io: &Rc<Io>,
        area: &Arc<PinnedArea>,
        name: String,
        file: Option<Arc<File>>,
        offset: u64,
    ) -> Rc<Self> {
        Rc::new(Self {
            io: Rc::clone(io),
            area: Arc::clone(area),
            name,
            first_offset: offset,
            files: RefCell::new(file.map(Descriptors::new)),
            has_tried_direct: Cell::new(false),
            allocated: Cell::new(0),
            allocation_limit: Cell::new(u64::MAX),
            preparing: Semaphore::new(1),
            writes: Cell::new(0),
            failure: OnceCell::new(),
            landed: Notify::new(),
            unwritten: RefCell::default(),
            launched: Cell::new(offset),
            reader: OnceCell::new(),
        })
    }

    /// Whether nothing has been done to make the file.
    pub(super) fn is_untouched(&self) -> bool {
        self.files.borrow().is_none() && self.writes.get() == 0 && self.failure.get().is_none()
    }

    pub(super) fn has_direct(&self) -> bool {
        matches!(&*self.files.borrow(), Some(files) if files.direct.is_some())
    }

    /// Makes the file, which must be untouched, of `extents` alone, and closes it.
    pub(super) async fn write_whole(
        &self,
        extents: Vec<Extent>,
        how: Persistence,
    ) -> io::Result<()> {
        let (area, name) = (Arc::clone(&self.area), self.name.clone());
        self.io.write_whole(area, name, extents, how).await
    }

    /// Direct writes overlap only inside the file's length, so it is extended ahead of them.
    fn lacks_space(&self, need: Need) -> bool {
        need.len > self.allocated.get() && self.allocation_limit.get() > self.allocated.get()
    }

    fn ready(&self, need: Need) -> Option<Descriptors> {
        let is_ready = !self.lacks_space(need) && (self.has_tried_direct.get() || !need.is_direct);
        self.files.borrow().clone().filter(|_| is_ready)
    }

    /// Does whatever `need` still calls for, in one trip to a thread. It must not be dropped.
    pub(super) async fn prepare(&self, need: Need) -> io::Result<Descriptors> {
        if let Some(files) = self.ready(need) {
            return Ok(files);
        }
        let _turn = self.preparing.acquire().await;
        self.check()?;
        if let Some(files) = self.ready(need) {
            return Ok(files);
        }
        let (area, name) = (Arc::clone(&self.area), self.name.clone());
        let files = self.files.borrow().clone();
        let opens_direct = need.is_direct && !self.has_tried_direct.get();
        let start = self.allocated.get().max(self.first_offset);
        let received = need.len.saturating_sub(self.first_offset);
        let ahead = (received.saturating_mul(PREALLOCATION_FACTOR)).min(MAX_PREALLOCATION);
        let limit = self.lacks_space(need).then(|| self.allocation_limit.get());
        let work = move || {
            let create = || area.create(&name).map(Arc::new).map(Descriptors::new);
            let mut files = files.map_or_else(create, Ok)?;
            if opens_direct {
                files.direct = reopen_direct(&area, &name, &files.cached);
            }
            let allocated = limit.map(|limit| {
                // On a disk that is nearly full, a guess must not take the room that real bytes need.
                let free = free_space(&*files.cached).ok().flatten();
                let end = need.len + ahead.min(free.unwrap_or(u64::MAX) / 16);
                let end = end.min(limit).max(start);
                // Even a failure may have made the file longer. If space is short, a write will say so.
                (files.cached.allocate(start, end - start)).map_or(u64::MAX, |()| end)
            });
            Ok((files, allocated))
        };
        let lane = limit.map_or(Lane::Create, |_| Lane::Write);
        let done = self.io.blocking(lane, work).await;
        let (files, allocated) = done.map_err(|error| self.fail(error))?;
        self.files.replace(Some(files.clone()));
        self.has_tried_direct.update(|has| has || opens_direct);
        self.allocated.update(|before| allocated.unwrap_or(before));
        Ok(files)
    }

    pub(super) async fn write(&self, extent: Extent, how: Persistence) -> io::Result<()> {
        let need = Need {
            is_direct: extent.is_direct,
            len: if extent.is_direct { extent.end() } else { 0 },
        };
        let files = self.prepare(need).await?;
        let file = Arc::clone(&files.cached);
        let written = self.io.write(files, extent, how).await;
        written.map_err(|error| file.locate(error))
    }

    /// Cuts off what preallocation has added beyond `len`. No write may be in flight.
    pub(super) async fn trim(&self, len: u64) -> io::Result<()> {
        let files = self.files.borrow().clone();
        let Some(files) = files.filter(|_| self.allocated.get() > len) else {
            return Ok(());
        };
        let truncate = move || files.cached.truncate(len);
        self.io.blocking(Lane::Write, truncate).await
    }

    /// Waits for the writes in flight and closes the file, so that removing it frees its space.
    pub(super) async fn abandon(&self) {
        let _ = self.wait_for_at_most(0).await;
        if let Some(files) = self.files.take() {
            let close = move || {
                drop(files);
                Ok(())
            };
            let _ = self.io.blocking(Lane::Write, close).await;
        }
    }

    /// Runs a write as a task of its own, so that its buffer is free again the moment it is done.
    pub(super) fn launch(self: &Rc<Self>, write: impl Future<Output = io::Result<()>> + 'static) {
        self.writes.set(self.writes.get() + 1);
        let output = Rc::clone(self);
        let mut task = Box::pin(async move {
            if let Err(error) = write.await {
                output.fail(error);
            }
            output.writes.set(output.writes.get() - 1);
            output.landed.notify_one();
        });
        // The first poll queues the write now, ahead of the next read.
        if task
            .as_mut()
            .poll(&mut Context::from_waker(Waker::noop()))
            .is_pending()
        {
            tokio::task::spawn_local(task);
        }
    }

    pub(super) fn launch_write(self: &Rc<Self>, extent: Extent) {
        let (output, start) = (Rc::clone(self), extent.offset);
        self.unwritten.borrow_mut().push(start);
        self.launched.set(extent.end());
        self.launch(async move {
            output.write(extent, Persistence::Cached).await?;
            output
                .unwritten
                .borrow_mut()
                .retain(|&other| other != start);
            output.report(output.written());
            Ok(())
        });
    }

    /// Tells `reader` of each write from now on, once those that are in flight have landed.
    pub(super) fn share(&self, reader: Box<OnWritten>) {
        let _ = self.reader.set((reader, self.launched.get()));
        self.report(self.written());
    }

    fn written(&self) -> u64 {
        let first_gap = self.unwritten.borrow().first().copied();
        first_gap.unwrap_or(self.launched.get())
    }

    /// Says that the first `len` bytes are in the file.
    pub(super) fn report(&self, len: u64) {
        if let (Some((reader, from)), Some(files)) = (self.reader.get(), &*self.files.borrow())
            && len >= *from
        {
            reader(&files.cached, len);
        }
    }

    pub(super) async fn wait_for_at_most(&self, writes: usize) -> io::Result<()> {
        while self.writes.get() > writes {
            self.landed.notified().await;
        }
        self.check()
    }

    fn fail(&self, error: io::Error) -> io::Error {
        let _ = self.failure.set(duplicate(&error));
        error
    }

    fn check(&self) -> io::Result<()> {
        self.failure
            .get()
            .map_or(Ok(()), |error| Err(duplicate(error)))
    }
}

/// A second descriptor of `file`, unless its name has come to be another's.
fn reopen_direct(area: &PinnedArea, name: &str, file: &File) -> Option<Arc<File>> {
    let direct = area.area().open().ok()?.open_direct(name)?;
    (direct.identity().ok()? == file.identity().ok()?).then(|| Arc::new(direct))
}
