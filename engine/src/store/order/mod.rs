//! Keeps an encoder's changes to one path in the order in which they reached this host.
//!
//! An encoder sends playlist after playlist, each on a new connection and without waiting for a
//! reply. An earlier one may lie unread with another worker, be held up in a hook, or need longer
//! to sync. So such a request takes a place when its head is read, and before its commit it waits
//! for the places ahead of it. One that still comes too late learns that it has been overtaken.
//!
//! Any other change to a named path has a place only during its commit, and waits for none.

mod recent;

use std::collections::BTreeMap;
use std::hash::{BuildHasher, Hash, Hasher, RandomState};
use std::sync::Arc;
use std::time::{Duration, Instant};

use parking_lot::Mutex;
use tokio::sync::{Notify, watch};
use tokio::time::timeout_at;

use super::StorePath;
use crate::TimeConstant;
use recent::RecentChanges;

/// The longest that a request waits for earlier ones whose bodies have not been read.
static MAX_WAIT: TimeConstant = TimeConstant::new("order_wait", Duration::from_millis(250));

/// The hash of a path, or of the URL that stands for it until that is known, and a serial number.
type Key = (u64, u64);

#[derive(Clone, Copy)]
enum Standing {
    /// The head reached this host then, and the body has yet to be read.
    Arriving(Instant),
    /// The body has been read, and its end reached this host then.
    Ended(Instant),
    Committing,
}

#[derive(Default)]
struct Table {
    places: BTreeMap<Key, Standing>,
    next_number: u64,
    recent: RecentChanges,
}

impl Table {
    fn places_at(&self, hash: u64) -> impl Iterator<Item = (&Key, &Standing)> {
        self.places.range((hash, 0)..=(hash, u64::MAX))
    }
}

pub(crate) struct Order {
    table: Mutex<Table>,
    /// Notified when a place moves or is given up.
    changed: Notify,
    hasher: RandomState,
    workers: Vec<UnreadHeads>,
}

/// How far a worker has got with the requests that the kernel holds for it.
struct UnreadHeads {
    asked: Notify,
    /// The worker has read the heads that had arrived by then.
    caught_up_at: watch::Sender<Instant>,
}

impl Order {
    pub(crate) fn new(workers: usize) -> Arc<Self> {
        let unread = |_| UnreadHeads {
            asked: Notify::new(),
            caught_up_at: watch::Sender::new(Instant::now()),
        };
        Arc::new(Self {
            table: Mutex::default(),
            changed: Notify::new(),
            hasher: RandomState::new(),
            workers: (0..workers).map(unread).collect(),
        })
    }

    /// The place of a request for `url`, whose head reached this host at `began`.
    pub(crate) fn announce(self: &Arc<Self>, url: &str, began: Instant) -> Place {
        let mut hasher = self.hasher.build_hasher();
        let segments = url.split('/').filter(|name| !name.is_empty());
        segments.for_each(|name| name.hash(&mut hasher));
        self.enter(hasher.finish(), began, Standing::Arriving(began))
    }

    /// The place of a change that takes the order of its commit.
    pub(crate) fn begin_commit(self: &Arc<Self>, path: &StorePath) -> Place {
        let hash = self.hash(path);
        let mut place = self.enter(hash.0, Instant::now(), Standing::Committing);
        place.path = hash;
        place
    }

    fn enter(self: &Arc<Self>, hash: u64, began: Instant, standing: Standing) -> Place {
        let mut table = self.table.lock();
        table.next_number += 1;
        let key = (hash, table.next_number);
        table.places.insert(key, standing);
        Place {
            order: Arc::clone(self),
            key,
            url: hash,
            path: (hash, 0),
            began,
            ended: began,
        }
    }

    /// A path is known by a keyed hash of 128 bits.
    fn hash(&self, path: &StorePath) -> (u64, u64) {
        let half = |number: u8| self.hasher.hash_one((number, path));
        (half(0), half(1))
    }

    /// Whether two versions of the file at `path` may have the same date, which counts in seconds.
    pub(crate) fn changes_fast(&self, path: &StorePath) -> bool {
        let (hash, table) = (self.hash(path), self.table.lock());
        let mut places = table.places_at(hash.0);
        places.any(|(_, standing)| !matches!(standing, Standing::Arriving(_)))
            || table.recent.find(hash).is_some_and(|last| last.came_soon)
    }

    /// Waits until every worker has read the heads that had reached this host at `time`.
    async fn catch_up(&self, time: Instant) {
        let is_behind = |worker: &&UnreadHeads| *worker.caught_up_at.borrow() < time;
        let behind = self.workers.iter().filter(is_behind);
        behind.clone().for_each(|worker| worker.asked.notify_one());
        for worker in behind {
            let mut caught_up_at = worker.caught_up_at.subscribe();
            let _ = caught_up_at.wait_for(|&own| own >= time).await;
        }
    }

    /// Answers `catch_up` for worker `index`. It must run as a task of its own.
    pub(crate) async fn catch_up_when_asked(self: Arc<Self>, index: usize) {
        let own = &self.workers[index];
        loop {
            own.asked.notified().await;
            let began = Instant::now();
            // In the first turn connections are accepted, and in the second their heads are read.
            for _ in 0..2 {
                tokio::task::yield_now().await;
            }
            own.caught_up_at.send_replace(began);
        }
    }
}

/// A request's place among the changes to its path. It is given up when it is dropped.
pub(crate) struct Place {
    order: Arc<Order>,
    key: Key,
    /// The hashes of its URL and of its path.
    url: u64,
    path: (u64, u64),
    /// When its head and its end reached this host.
    began: Instant,
    ended: Instant,
}

impl Place {
    /// Says which path the request's URL has turned out to mean.
    pub(crate) fn name(&mut self, path: &StorePath) {
        self.path = self.order.hash(path);
        let places = &mut self.order.table.lock().places;
        let standing = places.remove(&self.key);
        self.key.0 = self.path.0;
        places.extend(standing.map(|standing| (self.key, standing)));
        self.order.changed.notify_waiters();
    }

    pub(crate) fn is_for(&self, path: &StorePath) -> bool {
        self.path == self.order.hash(path)
    }

    /// Says that the request's body has been read, and when its end reached this host.
    pub(crate) fn end(&mut self, ended: Instant) {
        self.ended = ended;
        let places = &mut self.order.table.lock().places;
        places.insert(self.key, Standing::Ended(ended));
        self.order.changed.notify_waiters();
    }

    /// Waits until no other request is ahead of this one. True if a request that began after this
    /// one had ended has changed the path already.
    ///
    /// Looking for unread requests wakes every worker. So that is done only for a path that others
    /// are changing or have lately, unless the caller `expects_earlier` ones.
    pub(crate) async fn wait_for_turn(&mut self, expects_earlier: bool) -> bool {
        let (order, deadline) = (&self.order, Instant::now() + MAX_WAIT.get());
        let is_contested = {
            let table = order.table.lock();
            table.places_at(self.key.0).nth(1).is_some() || table.recent.find(self.path).is_some()
        };
        if expects_earlier || is_contested {
            let _ = timeout_at(deadline.into(), order.catch_up(self.ended)).await;
        }
        loop {
            let (changed, is_patient) = (order.changed.notified(), Instant::now() < deadline);
            {
                let mut table = order.table.lock();
                if !self.has_one_ahead(&table, is_patient) {
                    table.places.insert(self.key, Standing::Committing);
                    let last = table.recent.find(self.path);
                    return last.is_some_and(|last| last.began > Some(self.ended));
                }
            }
            match is_patient {
                true => drop(timeout_at(deadline.into(), changed).await),
                false => changed.await,
            }
        }
    }

    /// Requests whose bodies have yet to be read count only while this one `is_patient`.
    fn has_one_ahead(&self, table: &Table, is_patient: bool) -> bool {
        let mut others = table.places_at(self.url).chain(table.places_at(self.key.0));
        others.any(|(key, &standing)| match standing {
            Standing::Arriving(began) => is_patient && began < self.ended,
            Standing::Ended(ended) => (ended, key.1) < (self.ended, self.key.1),
            Standing::Committing => true,
        })
    }

    /// Says that the change has been made. One that `overrides` would have undone any earlier one.
    pub(crate) fn note_change(&self, overrides: bool) {
        let recent = &mut self.order.table.lock().recent;
        recent.note(self.path, overrides.then_some(self.began));
    }
}

impl Drop for Place {
    fn drop(&mut self) {
        self.order.table.lock().places.remove(&self.key);
        self.order.changed.notify_waiters();
    }
}
