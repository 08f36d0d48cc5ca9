//! One follower's way through the journal: its events, its failures and its cursor.

use std::collections::BTreeMap;
use std::fmt::Display;
use std::io;
use std::panic::AssertUnwindSafe;
use std::sync::Arc;
use std::sync::atomic::{AtomicU64, Ordering::Relaxed};
use std::time::{Duration, Instant};

use anyhow::Context;
use forebay_engine::programs::TimeConstant;
use forebay_engine::{Follower, Receipt, Server};
use futures_util::FutureExt;
use parking_lot::Mutex;
use tokio::sync::{Semaphore, oneshot, watch};

use super::retry::Streak;
use super::state::json;
use crate::blocking::blocking;

/// The cursor's syncs share the disk with uploads.
static SAVE_INTERVAL: TimeConstant =
    TimeConstant::new("cursor_interval", Duration::from_millis(100));
const LOG_INTERVAL: Duration = Duration::from_secs(10);
/// The events that are read in one trip to a blocking thread, which costs more than reading one.
const BATCH: usize = 16;
/// The events that may be under way at once.
pub(super) const WINDOW: usize = 1024;
/// A receipt takes one permit of the window for each this many bytes.
const PERMIT_BYTES: usize = 32 << 10;

pub(super) struct Subscription {
    pub(super) name: &'static str,
    pub(super) follower: Arc<Follower>,
    /// Makes the follower's own state durable, each time before the cursor moves. It blocks.
    pub(super) save_state: Box<dyn Fn() -> io::Result<()> + Send + Sync>,
    pub(super) failures: AtomicU64,
    /// The last event that is dealt with, as are all before it.
    done: watch::Sender<u64>,
    /// The same, once it is on disk.
    saved: watch::Sender<u64>,
    jobs: Mutex<Jobs>,
    last_logged: Mutex<Option<Instant>>,
}

#[derive(Default)]
struct Jobs {
    /// The last event whose job has begun.
    begun: u64,
    /// The events whose jobs have yet to end, each with the one before it.
    running: BTreeMap<u64, u64>,
    /// Dropping an event's sender wakes the task that waits for its job.
    awaited: BTreeMap<u64, oneshot::Sender<()>>,
}

impl Subscription {
    pub(super) fn new(server: &Server, name: &'static str) -> anyhow::Result<Self> {
        let follower = server.follow(name);
        let follower = follower.with_context(|| format!("cannot start the follower {name}"))?;
        let begun = follower.confirmed();
        Ok(Self {
            name,
            follower: Arc::new(follower),
            save_state: Box::new(|| Ok(())),
            failures: AtomicU64::new(0),
            done: watch::Sender::new(begun),
            saved: watch::Sender::new(begun),
            jobs: Mutex::new(Jobs {
                begun,
                ..Jobs::default()
            }),
            last_logged: Mutex::default(),
        })
    }

    /// Calls one of the follower's blocking methods.
    pub(super) async fn ask<T: Send + 'static>(
        &self,
        question: impl FnOnce(&Follower) -> io::Result<T> + Send + 'static,
    ) -> io::Result<T> {
        let follower = Arc::clone(&self.follower);
        blocking(move || question(&follower)).await
    }

    /// The next few events, or none if none comes within `timeout`.
    pub(super) async fn next_events(&self, timeout: Duration) -> Vec<Receipt> {
        let read = move |follower: &Follower| {
            let first = follower.next(timeout)?;
            // An error loses no event, and is reported if it comes again in the next call.
            let more = std::iter::from_fn(|| follower.next(Duration::ZERO).ok()?);
            Ok(first.into_iter().chain(more).take(BATCH).collect())
        };
        self.retry("read the journal", || self.ask(read)).await
    }

    /// Tries until it succeeds.
    pub(super) async fn retry<T, F: Future<Output = io::Result<T>>>(
        &self,
        action: &str,
        attempt: impl Fn() -> F,
    ) -> T {
        let mut streak = Streak::default();
        loop {
            match attempt().await {
                Ok(value) => return value,
                Err(error) => self.note_failure(format_args!("cannot {action}: {error}")),
            }
            streak.pause().await;
        }
    }

    /// Counts every failure, and logs few enough that an outage does not flood the log.
    pub(super) fn note_failure(&self, what: impl Display) {
        self.failures.fetch_add(1, Relaxed);
        let mut last = self.last_logged.lock();
        if last.is_none_or(|last| last.elapsed() >= LOG_INTERVAL) {
            *last = Some(Instant::now());
            tracing::warn!("{}: {what}", self.name);
        }
    }

    /// Says that all events up to `seq` are dealt with.
    pub(super) fn finish(&self, seq: u64) {
        self.done
            .send_if_modified(|known| std::mem::replace(known, seq) != seq);
    }

    /// Waits until no restart can bring the event `seq` back.
    pub(super) async fn passed(&self, seq: u64) {
        let _ = self.saved.subscribe().wait_for(|&saved| saved >= seq).await;
    }

    /// Moves the cursor to the last event that is dealt with. Blocks.
    pub(super) fn save_cursor(&self) -> io::Result<()> {
        let seq = *self.done.borrow();
        // The cursor moves even if this fails, since a full disk drains only as it does.
        if let Err(error) = (self.save_state)() {
            self.note_failure(format_args!("cannot save its state: {error}"));
        }
        self.follower.confirm(seq)?;
        self.saved.send_replace(seq);
        Ok(())
    }

    pub(super) async fn save_cursor_on_change(self: Arc<Self>) {
        let mut done = self.done.subscribe();
        // The follower may have finished something before this task first ran.
        done.mark_changed();
        while done.changed().await.is_ok() {
            let save = || {
                let this = Arc::clone(&self);
                blocking(move || this.save_cursor())
            };
            self.retry("save the cursor", save).await;
            tokio::time::sleep(SAVE_INTERVAL.get()).await;
        }
    }

    /// Runs a job for each event, many at once. `start` is called in order. A long job holds up
    /// the cursor, but no other job. It returns only if a job panics, which closes the window.
    pub(super) async fn run_jobs<F>(self: &Arc<Self>, start: impl Fn(Receipt) -> F)
    where
        F: Future<Output = ()> + Send + 'static,
    {
        let window = Arc::new(Semaphore::new(WINDOW));
        while !window.is_closed() {
            for event in self.next_events(Duration::from_secs(1)).await {
                let permits = (json(&event).len() / PERMIT_BYTES + 1).min(WINDOW) as u32;
                let Ok(permits) = Arc::clone(&window).acquire_many_owned(permits).await else {
                    return;
                };
                let (this, seq) = (Arc::clone(self), event.seq());
                self.begin_job(seq);
                // A job's future is large, and unboxed it would be copied into each wrapper.
                let job = AssertUnwindSafe(Box::pin(start(event))).catch_unwind();
                tokio::spawn(job.map(move |ended| match ended {
                    Ok(()) => this.end_job(seq),
                    Err(_) => permits.semaphore().close(),
                }));
            }
        }
    }

    fn begin_job(&self, seq: u64) {
        let jobs = &mut *self.jobs.lock();
        let before = std::mem::replace(&mut jobs.begun, seq);
        jobs.running.insert(seq, before);
        // The events between get no job, as when their lines were archived before they were read.
        jobs.awaited
            .extract_if(before + 1..seq, |_, _| true)
            .for_each(drop);
    }

    fn end_job(&self, seq: u64) {
        let mut jobs = self.jobs.lock();
        jobs.running.remove(&seq);
        jobs.awaited.remove(&seq);
        self.finish(jobs.running.values().next().copied().unwrap_or(jobs.begun));
    }

    pub(super) fn has_job_ended(&self, seq: u64) -> bool {
        self.jobs.lock().has_ended(seq)
    }

    /// Waits until the job for `seq` has ended, though a restart may run it again. Only one may wait.
    pub(super) async fn job_ended(&self, seq: u64) {
        let (sender, ended) = oneshot::channel();
        match &mut *self.jobs.lock() {
            jobs if jobs.has_ended(seq) => return,
            jobs => jobs.awaited.insert(seq, sender),
        };
        let _ = ended.await;
    }
}

impl Jobs {
    fn has_ended(&self, seq: u64) -> bool {
        seq <= self.begun && !self.running.contains_key(&seq)
    }
}
