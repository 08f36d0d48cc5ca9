//! Keeps changes to one path in the order in which their requests ended.
//!
//! A request that ends first may need longer to sync. So it takes a place in line when it ends,
//! and goes to the committer only when all before it have. The lock is taken a few times for each
//! request that names its own path, and never for bytes.

use std::collections::{HashMap, VecDeque};
use std::sync::{Arc, Mutex, MutexGuard, PoisonError};

use tokio::sync::Notify;

use super::StorePath;

type Lines = HashMap<StorePath, VecDeque<Arc<Notify>>>;

#[derive(Default)]
pub(super) struct Order(Mutex<Lines>);

impl Order {
    fn lines(&self) -> MutexGuard<'_, Lines> {
        self.0.lock().unwrap_or_else(PoisonError::into_inner)
    }

    /// Joins all lines in one step, so that no two requests can each be ahead of the other.
    pub(super) fn join(self: &Arc<Self>, paths: Vec<StorePath>) -> Turn {
        let bell = Arc::new(Notify::new());
        let mut lines = self.lines();
        for path in &paths {
            lines
                .entry(path.clone())
                .or_default()
                .push_back(Arc::clone(&bell));
        }
        Turn {
            order: Arc::clone(self),
            paths,
            bell,
        }
    }
}

/// A place in line, given up when it is dropped.
pub(crate) struct Turn {
    order: Arc<Order>,
    paths: Vec<StorePath>,
    bell: Arc<Notify>,
}

impl Turn {
    pub(super) fn paths(&self) -> &[StorePath] {
        &self.paths
    }

    pub(super) async fn wait(&self) {
        while !self.is_first() {
            self.bell.notified().await;
        }
    }

    fn is_first(&self) -> bool {
        let lines = self.order.lines();
        self.paths.iter().all(|path| {
            lines
                .get(path)
                .and_then(VecDeque::front)
                .is_none_or(|first| Arc::ptr_eq(first, &self.bell))
        })
    }
}

impl Drop for Turn {
    fn drop(&mut self) {
        let mut lines = self.order.lines();
        for path in &self.paths {
            let Some(line) = lines.get_mut(path) else {
                continue;
            };
            line.retain(|bell| !Arc::ptr_eq(bell, &self.bell));
            match line.front() {
                Some(next) => next.notify_one(),
                None => drop(lines.remove(path)),
            }
        }
    }
}
