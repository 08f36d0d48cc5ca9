//! Keeps changes to one path in the order in which their requests ended.
//!
//! A request that ends first may need longer to sync. So it takes a place in line when it ends,
//! and goes to the committer only when all before it have. The lock is taken a few times for each
//! request that names its own path, and never for bytes.

use std::collections::{HashMap, VecDeque};
use std::sync::{Arc, Mutex, MutexGuard, PoisonError};

use tokio::sync::Notify;

use super::StorePath;

type Queues = HashMap<StorePath, VecDeque<Arc<Notify>>>;

#[derive(Default)]
pub(super) struct Order(Mutex<Queues>);

impl Order {
    fn queues(&self) -> MutexGuard<'_, Queues> {
        self.0.lock().unwrap_or_else(PoisonError::into_inner)
    }

    /// Joins all lines in one step, so that no two requests can each be ahead of the other.
    pub(super) fn join(self: &Arc<Self>, paths: Vec<StorePath>) -> Turn {
        let notify = Arc::new(Notify::new());
        let mut queues = self.queues();
        for path in &paths {
            queues
                .entry(path.clone())
                .or_default()
                .push_back(Arc::clone(&notify));
        }
        Turn {
            order: Arc::clone(self),
            paths,
            notify,
        }
    }
}

/// A place in line, given up when it is dropped.
pub(crate) struct Turn {
    order: Arc<Order>,
    paths: Vec<StorePath>,
    notify: Arc<Notify>,
}

impl Turn {
    pub(super) fn paths(&self) -> &[StorePath] {
        &self.paths
    }

    pub(super) async fn wait(&self) {
        while !self.is_first() {
            self.notify.notified().await;
        }
    }

    fn is_first(&self) -> bool {
        let queues = self.order.queues();
        self.paths.iter().all(|path| {
            queues
                .get(path)
                .and_then(VecDeque::front)
                .is_none_or(|first| Arc::ptr_eq(first, &self.notify))
        })
    }
}

impl Drop for Turn {
    fn drop(&mut self) {
        let mut queues = self.order.queues();
        for path in &self.paths {
            let Some(queue) = queues.get_mut(path) else {
                continue;
            };
            queue.retain(|notify| !Arc::ptr_eq(notify, &self.notify));
            match queue.front() {
                Some(next) => next.notify_one(),
                None => drop(queues.remove(path)),
            }
        }
    }
}
