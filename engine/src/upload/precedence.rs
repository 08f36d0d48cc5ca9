//! Lets a change to a path wait for earlier ones that have reached this host, but are not in line yet.
//!
//! An encoder sends playlist after playlist, each on a new connection and without waiting for a
//! reply. An earlier one may lie unread with another worker, or be held up in a hook. The store
//! would pass over it when it came; this is what makes that rare.

use std::collections::BTreeSet;
use std::hash::{BuildHasher, Hash, Hasher, RandomState};
use std::sync::atomic::{AtomicU64, Ordering::Relaxed};
use std::sync::{Arc, Mutex, MutexGuard, PoisonError};
use std::time::{Duration, Instant};

use tokio::sync::{Notify, watch};

use crate::TimeConstant;
use crate::http::Head;

/// The longest that a request waits for others to get in line.
static MAX_WAIT: TimeConstant = TimeConstant::new("order_wait", Duration::from_millis(250));
const POLL: Duration = Duration::from_millis(1);

/// The hash of a URL's path, when the head arrived, and a number of its own.
type Entry = (u64, Instant, u64);

pub(crate) struct Precedence {
    unqueued: Mutex<BTreeSet<Entry>>,
    numbers: AtomicU64,
    key: RandomState,
    started: Instant,
    workers: Vec<Backlog>,
}

/// How far a worker has got with what the kernel holds for it.
struct Backlog {
    asked: Notify,
    /// It has read the heads that had arrived by then.
    caught_up_at: watch::Sender<Instant>,
}

/// A request that may have arrived whole, and has no place in line. It ends when it is dropped.
pub(crate) struct Unqueued(Arc<Precedence>, Entry);

impl Drop for Unqueued {
    fn drop(&mut self) {
        self.0.unqueued().remove(&self.1);
    }
}

impl Precedence {
    pub(crate) fn new(workers: usize) -> Arc<Self> {
        let started = Instant::now();
        let backlog = |_| Backlog {
            asked: Notify::new(),
            caught_up_at: watch::Sender::new(started),
        };
        Arc::new(Self {
            unqueued: Mutex::default(),
            numbers: AtomicU64::new(0),
            key: RandomState::new(),
            started,
            workers: (0..workers).map(backlog).collect(),
        })
    }

    fn unqueued(&self) -> MutexGuard<'_, BTreeSet<Entry>> {
        self.unqueued.lock().unwrap_or_else(PoisonError::into_inner)
    }

    fn hash(&self, head: &Head) -> u64 {
        let mut hasher = self.key.build_hasher();
        let segments = head.path().split('/').filter(|name| !name.is_empty());
        segments.for_each(|name| name.hash(&mut hasher));
        hasher.finish()
    }

    /// Must be called as soon as `head` has been read. Until the first hook has said which file it
    /// is about, the URL has to stand for that.
    pub(crate) fn announce(self: &Arc<Self>, head: &Head, began: Instant) -> Option<Unqueued> {
        if !matches!(head.method(), "PUT" | "POST" | "DELETE") || head.path().ends_with('/') {
            return None;
        }
        let entry = (self.hash(head), began, self.numbers.fetch_add(1, Relaxed));
        self.unqueued().insert(entry);
        Some(Unqueued(Arc::clone(self), entry))
    }

    /// Waits for the requests for the URL of `head` that began before `ended`. Only with
    /// `asks_workers` does that include the unread ones, since it wakes every worker.
    pub(super) async fn wait_for_earlier(&self, head: &Head, ended: Instant, asks_workers: bool) {
        let hash = self.hash(head);
        let earlier = (hash, self.started, 0)..(hash, ended.max(self.started), 0);
        let has_earlier = || self.unqueued().range(earlier.clone()).next().is_some();
        if !asks_workers && !has_earlier() {
            return;
        }
        let wait = async {
            let is_behind = |worker: &&Backlog| *worker.caught_up_at.borrow() < ended;
            let behind = self.workers.iter().filter(is_behind);
            behind.clone().for_each(|worker| worker.asked.notify_one());
            for worker in behind {
                let mut caught_up_at = worker.caught_up_at.subscribe();
                let _ = caught_up_at.wait_for(|&time| time >= ended).await;
            }
            while has_earlier() {
                tokio::time::sleep(POLL).await;
            }
        };
        let _ = tokio::time::timeout(MAX_WAIT.get(), Box::pin(wait)).await;
    }

    /// The part of worker `index`, which must run as a task of its own.
    pub(crate) async fn catch_up_when_asked(self: Arc<Self>, index: usize) {
        let backlog = &self.workers[index];
        loop {
            backlog.asked.notified().await;
            let began = Instant::now();
            // In the first turn connections are accepted, and in the second their heads are read.
            for _ in 0..2 {
                tokio::task::yield_now().await;
            }
            backlog.caught_up_at.send_replace(began);
        }
    }
}
