//! One follower's way through the journal: its events, its retries and its cursor.

use std::collections::BTreeMap;
use std::fmt::Display;
use std::panic::AssertUnwindSafe;
use std::sync::atomic::{AtomicU64, Ordering::Relaxed};
use std::sync::{Arc, OnceLock};
use std::time::{Duration, Instant};

use anyhow::Context;
use forebay_engine::{Follower, Receipt, Server, TimeConstant};
use futures_util::FutureExt;
use parking_lot::Mutex;
use tokio::sync::{Semaphore, mpsc, oneshot, watch};

use super::retry::Backoff;
use crate::blocking::blocking;

/// The cursor's syncs share the disk with uploads.
static SAVE_INTERVAL: TimeConstant =
    TimeConstant::new("cursor_interval", Duration::from_millis(100));
const LOG_INTERVAL: Duration = Duration::from_secs(10);
/// The events that may be under way at once.
pub(super) const WINDOW: usize = 1024;
/// A receipt takes one permit of the window for each this many bytes.
const PERMIT_BYTES: usize = 32 << 10;

pub(super) struct Subscription {
    pub(super) name: &'static str,
    pub(super) follower: Arc<Follower>,
    /// The last event that is dealt with, as are all before it.
    done: watch::Sender<u64>,
    /// The same, once it is on disk.
    saved: watch::Sender<u64>,
    save_first: OnceLock<Box<dyn Fn() -> std::io::Result<()> + Send + Sync>>,
    jobs: Mutex<Jobs>,
    failures: AtomicU64,
    last_logged: Mutex<Option<Instant>>,
}

#[derive(Default)]
struct Jobs {
    /// The last event whose job has begun.
    begun: u64,
    /// The events whose jobs have yet to end, each with the one before it.
    running: BTreeMap<u64, u64>,
    /// Those who wait for an event's job. Dropping a sender wakes its waiter.
    awaited: BTreeMap<u64, oneshot::Sender<()>>,
}

impl Jobs {
    fn has_ended(&self, seq: u64) -> bool {
        seq <= self.begun && !self.running.contains_key(&seq)
    }
}

impl Subscription {
    pub(super) fn new(server: &Server, name: &'static str) -> anyhow::Result<Self> {
        let follower = server
            .follow(name)
            .with_context(|| format!("cannot start the follower {name}"))?;
        Ok(Self {
            name,
            done: watch::Sender::new(follower.confirmed()),
            saved: watch::Sender::new(follower.confirmed()),
            jobs: Mutex::new(Jobs {
                begun: follower.confirmed(),
                ..Jobs::default()
            }),
            follower: Arc::new(follower),
            save_first: OnceLock::new(),
            failures: AtomicU64::new(0),
            last_logged: Mutex::default(),
        })
    }

    /// Calls one of the follower's blocking methods.
    pub(super) async fn ask<T: Send + 'static>(
        &self,
        question: impl FnOnce(&Follower) -> std::io::Result<T> + Send + 'static,
    ) -> std::io::Result<T> {
        let follower = Arc::clone(&self.follower);
        blocking(move || question(&follower)).await
    }

    /// The next event, if one comes within `timeout`.
    pub(super) async fn next(&self, timeout: Duration) -> Option<Receipt> {
        let next = || self.ask(move |follower| follower.next(timeout));
        self.retry("read the journal", next).await
    }

    /// Tries until it succeeds.
    pub(super) async fn retry<T, E: Display, F: Future<Output = Result<T, E>>>(
        &self,
        action: impl Display,
        mut attempt: impl FnMut() -> F,
    ) -> T {
        let mut backoff = Backoff::default();
        loop {
            match attempt().await {
                Ok(value) => return value,
                Err(error) => self.note_failure(format_args!("cannot {action}: {error:#}")),
            }
            backoff.pause().await;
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

    pub(super) fn failures(&self) -> u64 {
        self.failures.load(Relaxed)
    }

    pub(super) fn finish(&self, seq: u64) {
        self.done.send_replace(seq);
    }

    /// Waits until no restart can bring the event `seq` back.
    pub(super) async fn passed(&self, seq: u64) {
        let _ = self.saved.subscribe().wait_for(|&saved| saved >= seq).await;
    }

    /// Has `save` make the follower's own state durable each time before the cursor moves. The cursor
    /// moves even if that fails, since a full disk drains only as it does.
    pub(super) fn save_first(
        &self,
        save: impl Fn() -> std::io::Result<()> + Send + Sync + 'static,
    ) {
        let _ = self.save_first.set(Box::new(save));
    }

    /// Blocks.
    fn confirm(&self, seq: u64) -> std::io::Result<()> {
        if let Some(Err(error)) = self.save_first.get().map(|save| save()) {
            self.note_failure(format_args!("cannot save its state: {error}"));
        }
        self.follower.confirm(seq)
    }

    pub(super) async fn save_cursor_on_change(self: Arc<Self>) {
        let mut done = self.done.subscribe();
        // The follower may have finished something before this task first ran.
        done.mark_changed();
        while done.changed().await.is_ok() {
            let seq = *done.borrow_and_update();
            let save = || {
                let this = Arc::clone(&self);
                blocking(move || this.confirm(seq))
            };
            self.retry("save the cursor", save).await;
            self.saved.send_replace(seq);
            tokio::time::sleep(SAVE_INTERVAL.get()).await;
        }
    }

    pub(super) fn save_now(&self) {
        if let Err(error) = self.confirm(*self.done.borrow()) {
            tracing::warn!("{}: cannot save the cursor: {error}", self.name);
        }
    }

    /// Runs a job for each event, many at once. `start` is called in order. A long job holds up
    /// the cursor, but no other job. It returns only if a job dies.
    pub(super) async fn run_jobs<F>(&self, mut start: impl FnMut(Receipt) -> F)
    where
        F: Future<Output = ()> + Send + 'static,
    {
        let window = Arc::new(Semaphore::new(WINDOW));
        let (ending, mut ended) = mpsc::unbounded_channel();
        let starting = async {
            loop {
                let Some(event) = self.next(Duration::from_secs(1)).await else {
                    continue;
                };
                let permits = (json(&event).len() / PERMIT_BYTES + 1).min(WINDOW);
                let permits = Arc::clone(&window).acquire_many_owned(permits as u32).await;
                let (seq, ending) = (event.seq(), ending.clone());
                self.begin_job(seq);
                let job = AssertUnwindSafe(start(event)).catch_unwind();
                tokio::spawn(async move {
                    let _ = ending.send(job.await.ok().map(|()| seq));
                    drop(permits);
                });
            }
        };
        let finishing = async {
            while let Some(Some(seq)) = ended.recv().await {
                self.end_job(seq);
            }
        };
        tokio::select! {
            () = starting => {}
            () = finishing => {}
        }
    }

    fn begin_job(&self, seq: u64) {
        let jobs = &mut *self.jobs.lock();
        let before = std::mem::replace(&mut jobs.begun, seq);
        jobs.running.insert(seq, before);
        // Their lines were archived before this follower read them.
        let passed_over: Vec<_> = jobs
            .awaited
            .range(before + 1..seq)
            .map(|(&own, _)| own)
            .collect();
        passed_over
            .iter()
            .for_each(|own| drop(jobs.awaited.remove(own)));
    }

    fn end_job(&self, seq: u64) {
        let mut jobs = self.jobs.lock();
        jobs.running.remove(&seq);
        jobs.awaited.remove(&seq);
        let done = jobs.running.values().next().copied().unwrap_or(jobs.begun);
        self.done
            .send_if_modified(|known| std::mem::replace(known, done) != done);
    }

    pub(super) fn has_job_ended(&self, seq: u64) -> bool {
        self.jobs.lock().has_ended(seq)
    }

    /// Waits until the job for `seq` has ended, though a restart may run it again. Only one may wait.
    pub(super) async fn job_ended(&self, seq: u64) {
        let (sender, ended) = oneshot::channel();
        {
            let mut jobs = self.jobs.lock();
            if jobs.has_ended(seq) {
                return;
            }
            jobs.awaited.insert(seq, sender);
        }
        let _ = ended.await;
    }
}

/// For types whose keys are all text, which cannot fail.
pub(super) fn json(value: &impl serde::Serialize) -> Vec<u8> {
    serde_json::to_vec(value).unwrap_or_default()
}
