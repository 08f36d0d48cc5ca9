//! A worker's writer thread, which makes in groups the files that arrive in one buffer.
//!
//! Such a file costs more in hand-offs between threads than in bytes. So the files that end while
//! one group is on its way to the disk form the next, and a group pays for one hand-off each way and
//! one wait for the device. No file waits for others to come.

use std::cell::{Cell, RefCell};
use std::io;
use std::ops::Range;
use std::panic::{AssertUnwindSafe, catch_unwind};
use std::sync::{Arc, mpsc};
use std::thread::{self, JoinHandle};

use tokio::sync::{Notify, Semaphore, oneshot};

use super::whole::{DirectBytes, WholeFile, begin_all};
use crate::io::counters::Counters;
use crate::io::host::limits::defer_to_worker;
use crate::io::host::threads::{Lane, ThreadPool, panicked};
use crate::io::ring::batch::{BatchRing, MAX_BATCH};

type ResultSender = oneshot::Sender<io::Result<DirectBytes>>;
type WriterCall = Box<dyn FnOnce(&mut WriterState) + Send>;

/// What the thread keeps between groups.
struct WriterState {
    ring: Option<BatchRing>,
    helpers: Arc<ThreadPool>,
}

impl WriterState {
    /// Gives the results of the files that it has finished. The others answer for themselves.
    fn write(
        &mut self,
        group: Vec<(WholeFile, ResultSender)>,
    ) -> Vec<(io::Result<DirectBytes>, ResultSender)> {
        let (files, replies): (_, Vec<ResultSender>) = group.into_iter().unzip();
        let files = begin_all(files, self.ring.as_mut());
        let mut finished = Vec::with_capacity(files.len());
        // The last file's wait for the device mostly covers the others'.
        for (begun, reply) in files.into_iter().zip(replies).rev() {
            match begun {
                // Side by side, syncs share their flushes.
                Ok(file) if file.needs_own_thread() => {
                    (self.helpers).push(Lane::Write, move || drop(reply.send(file.finish())))
                }
                _ => finished.push((begun.and_then(|file| file.finish()), reply)),
            }
        }
        self.helpers.dispatch();
        finished
    }
}

pub(in crate::io) struct GroupWriter {
    waiting: RefCell<Vec<(WholeFile, ResultSender)>>,
    bell: Notify,
    /// Bounds the files that are open while they wait for a sync of their own.
    places: Semaphore,
    /// `None` once it is closed.
    calls: RefCell<Option<mpsc::Sender<WriterCall>>>,
    thread: Cell<Option<JoinHandle<()>>>,
}

impl GroupWriter {
    /// `make_ring` runs on the new thread. What a ring does not do falls to `helpers`.
    pub(in crate::io) fn start(
        helpers: Arc<ThreadPool>,
        make_ring: impl FnOnce() -> io::Result<Option<BatchRing>> + Send + 'static,
    ) -> io::Result<Self> {
        let (calls, inbox) = mpsc::channel::<WriterCall>();
        let (report, started) = mpsc::channel();
        let serve = move || {
            defer_to_worker();
            let ring = match make_ring() {
                Ok(ring) => ring,
                Err(error) => return drop(report.send(error)),
            };
            drop(report);
            let mut state = WriterState { ring, helpers };
            for call in inbox {
                // Whoever waits for a call that panics sees its channel close.
                let _ = catch_unwind(AssertUnwindSafe(|| call(&mut state)));
            }
        };
        let thread = (thread::Builder::new().name("forebay-write".into())).spawn(serve)?;
        started.recv().map_or(Ok(()), Err)?;
        Ok(Self {
            waiting: RefCell::default(),
            bell: Notify::new(),
            places: Semaphore::new(2 * MAX_BATCH),
            calls: RefCell::new(Some(calls)),
            thread: Cell::new(Some(thread)),
        })
    }

    async fn call<T: Send + 'static>(
        &self,
        call: impl FnOnce(&mut WriterState) -> T + Send + 'static,
    ) -> Option<T> {
        let (reply, result) = oneshot::channel();
        let call: WriterCall = Box::new(move |state| drop(reply.send(call(state))));
        self.calls.borrow().as_ref()?.send(call).ok()?;
        result.await.ok()
    }

    /// Registers the memory at `addresses` with the thread's ring, if the kernel allows it.
    pub(in crate::io) async fn register(&self, addresses: Range<usize>) -> bool {
        let register = |ring: &mut BatchRing| ring.register(addresses);
        let is_done = self.call(|state| state.ring.as_mut().is_some_and(register));
        is_done.await == Some(true)
    }

    /// Makes `file`, from its creation to its close.
    pub(super) async fn write(&self, file: WholeFile) -> io::Result<DirectBytes> {
        let _place = self.places.acquire().await;
        let (reply, result) = oneshot::channel();
        self.waiting.borrow_mut().push((file, reply));
        self.bell.notify_one();
        result.await.unwrap_or_else(panicked)
    }

    /// Hands over one group at a time. As a task of its own it runs after those that are ready now.
    pub(in crate::io) async fn run(&self, counters: &Counters) {
        loop {
            let len = self.waiting.borrow().len().min(MAX_BATCH);
            if len == 0 {
                self.bell.notified().await;
                continue;
            }
            let group = self.waiting.borrow_mut().drain(..len).collect();
            counters.write_groups.add(1);
            counters.grouped_files.add(len);
            // Sent from the thread, each result would wake the worker anew.
            let results = self.call(|state| state.write(group)).await;
            for (result, reply) in results.into_iter().flatten().rev() {
                let _ = reply.send(result);
            }
        }
    }

    /// Waits until the thread has ended.
    pub(in crate::io) fn close(&self) {
        self.calls.take();
        let _ = self.thread.take().map(JoinHandle::join);
    }
}
