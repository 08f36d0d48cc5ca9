//! One file's writes in flight. Each runs as a task, and the first failure fails all that follows.

use std::cell::{Cell, OnceCell};
use std::io;
use std::rc::Rc;
use std::sync::Arc;
use std::task::{Context, Waker};

use tokio::sync::Notify;

use super::extent::{Extent, Target};
use super::{File, Io, duplicate};

/// What a writer shares with its writes in flight.
pub(super) struct Flight {
    pub(super) io: Rc<Io>,
    pub(super) cached: Arc<File>,
    pub(super) direct: OnceCell<Option<Arc<File>>>,
    writes: Cell<usize>,
    /// The first failure. It stays, so that nothing after it can succeed.
    failure: OnceCell<io::Error>,
    landed: Notify,
}

impl Flight {
    pub(super) fn new(io: &Rc<Io>, file: File) -> Rc<Self> {
        Rc::new(Self {
            io: Rc::clone(io),
            cached: Arc::new(file),
            direct: OnceCell::new(),
            writes: Cell::new(0),
            failure: OnceCell::new(),
            landed: Notify::new(),
        })
    }

    pub(super) async fn write(&self, extent: Extent, direct: bool, sync: bool) -> io::Result<()> {
        let direct = self
            .direct
            .get()
            .and_then(Option::as_ref)
            .filter(|_| direct);
        self.io
            .write(
                Target {
                    cached: &self.cached,
                    direct,
                },
                extent,
                sync,
            )
            .await
    }

    /// Runs a write as a task of its own, so that its buffer is free again the moment it is done.
    pub(super) fn launch(self: &Rc<Self>, write: impl Future<Output = io::Result<()>> + 'static) {
        self.writes.set(self.writes.get() + 1);
        let flight = Rc::clone(self);
        let mut task = Box::pin(async move {
            if let Err(error) = write.await {
                let _ = flight.failure.set(error);
            }
            flight.writes.set(flight.writes.get() - 1);
            flight.landed.notify_one();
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

    pub(super) async fn wait_for_at_most(&self, writes: usize) -> io::Result<()> {
        while self.writes.get() > writes {
            self.landed.notified().await;
        }
        match self.failure.get() {
            Some(error) => Err(duplicate(error)),
            None => Ok(()),
        }
    }
}
