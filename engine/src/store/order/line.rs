//! Keeps changes to one path in the order in which their requests ended.
//!
//! A request that ends first may be read later, or need longer to sync. So it takes a place in line
//! by the time at which its end reached this host, and goes to the committer only when all before
//! it have. The lock is taken a few times for each request that names its own path, and never for bytes.

use std::collections::HashMap;
use std::sync::atomic::{AtomicBool, Ordering::Relaxed};
use std::sync::{Arc, Mutex};
use std::time::Instant;

use tokio::sync::Notify;

use super::recent::RecentChanges;
use crate::store::StorePath;
use crate::store::mutex::lock;

/// When a request's head and its end reached this host.
#[derive(Clone, Copy)]
pub(crate) struct Arrival {
    pub(crate) began: Instant,
    pub(crate) ended: Instant,
}

struct Waiter {
    arrival: Arrival,
    /// Whether it has gone to the committer. It changes only under the lock.
    has_passed: AtomicBool,
    bell: Notify,
}

#[derive(Default)]
struct State {
    /// Those that have passed, and then the others by their ends.
    lines: HashMap<StorePath, Vec<Arc<Waiter>>>,
    recent: RecentChanges,
}

#[derive(Default)]
pub(crate) struct Order(Mutex<State>);

impl Order {
    /// Joins all lines in one step, so that no two requests can each be ahead of the other.
    pub(crate) fn join(self: &Arc<Self>, paths: Vec<StorePath>, arrival: Arrival) -> Turn {
        let waiter = Arc::new(Waiter {
            arrival,
            has_passed: AtomicBool::new(false),
            bell: Notify::new(),
        });
        let mut state = lock(&self.0);
        for path in &paths {
            let line = state.lines.entry(path.clone()).or_default();
            let place = line.partition_point(|other| {
                other.has_passed.load(Relaxed) || other.arrival.ended <= arrival.ended
            });
            line.insert(place, Arc::clone(&waiter));
        }
        Turn {
            order: Arc::clone(self),
            paths,
            waiter,
        }
    }

    /// Whether two versions of the file at `path` may have the same date, which counts in seconds.
    pub(crate) fn changes_fast(&self, path: &StorePath) -> bool {
        let state = lock(&self.0);
        state.lines.contains_key(path) || state.recent.find(path).is_some_and(|last| last.came_soon)
    }
}

/// A place in line, given up when it is dropped.
pub(crate) struct Turn {
    order: Arc<Order>,
    paths: Vec<StorePath>,
    waiter: Arc<Waiter>,
}

impl Turn {
    pub(crate) fn paths(&self) -> &[StorePath] {
        &self.paths
    }

    pub(crate) fn ended(&self) -> Instant {
        self.waiter.arrival.ended
    }

    /// Whether another request is changing one of its paths, or has lately.
    pub(crate) fn is_contested(&self) -> bool {
        let state = lock(&self.order.0);
        self.paths.iter().any(|path| {
            state.lines.get(path).is_some_and(|line| line.len() > 1)
                || state.recent.find(path).is_some()
        })
    }

    /// Waits until the request is next, and then calls `send`, before any other can be. `send` is
    /// told whether a request that began after this one had ended has changed a path already.
    pub(crate) async fn pass<T>(&self, send: impl FnOnce(bool) -> T) -> T {
        loop {
            {
                let state = lock(&self.order.0);
                if self.is_next(&state) {
                    let mut changes = self.paths.iter().filter_map(|path| state.recent.find(path));
                    let sent = send(changes.any(|last| last.began > Some(self.ended())));
                    self.waiter.has_passed.store(true, Relaxed);
                    self.wake_next(&state);
                    return sent;
                }
            }
            self.waiter.bell.notified().await;
        }
    }

    /// One that has overtaken this request holds it up until it is known to have succeeded.
    fn is_next(&self, state: &State) -> bool {
        let lines = self.paths.iter().filter_map(|path| state.lines.get(path));
        let is_other = |other: &&Arc<Waiter>| !Arc::ptr_eq(other, &self.waiter);
        lines
            .flat_map(|line| line.iter().take_while(is_other))
            .all(|other| other.has_passed.load(Relaxed) && other.arrival.began <= self.ended())
    }

    fn wake_next(&self, state: &State) {
        let lines = self.paths.iter().filter_map(|path| state.lines.get(path));
        lines
            .filter_map(|line| line.iter().find(|other| !other.has_passed.load(Relaxed)))
            .for_each(|next| next.bell.notify_one());
    }

    /// Says that the change has been made. One that `overrides` would have undone any earlier one.
    pub(crate) fn note_change(&self, overrides: bool) {
        let began = overrides.then_some(self.waiter.arrival.began);
        let mut state = lock(&self.order.0);
        for path in &self.paths {
            state.recent.note(path, began);
        }
    }
}

impl Drop for Turn {
    fn drop(&mut self) {
        let mut state = lock(&self.order.0);
        for path in &self.paths {
            let Some(line) = state.lines.get_mut(path) else {
                continue;
            };
            line.retain(|other| !Arc::ptr_eq(other, &self.waiter));
            if line.is_empty() {
                state.lines.remove(path);
            }
        }
        self.wake_next(&state);
    }
}
