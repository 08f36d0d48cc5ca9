//! Keeps a path's file from being freed while a request relies on its being here.

use std::collections::HashMap;
use std::sync::Arc;
use std::time::Duration;

use forebay_engine::StorePath;
use parking_lot::Mutex;
use tokio::sync::{OwnedRwLockReadGuard, RwLock};

const PINNED_PAUSE: Duration = Duration::from_millis(20);

/// For each path in use: requests share it, and the freer needs it alone.
#[derive(Default)]
pub(super) struct Pins(Mutex<HashMap<StorePath, Arc<RwLock<()>>>>);

/// Keeps a path's file from being freed. A create-only PUT has one from its look at the bucket
/// until its commit, so a rival's file is either seen there, or is still here for the commit to see.
pub(crate) struct PinGuard {
    _shared: OwnedRwLockReadGuard<()>,
    _entry: LockEntry,
}

/// A share in a path's lock, which is forgotten with the last of them.
struct LockEntry {
    pins: Arc<Pins>,
    path: StorePath,
    lock: Option<Arc<RwLock<()>>>,
}

impl Drop for LockEntry {
    fn drop(&mut self) {
        let mut locks = self.pins.0.lock();
        self.lock = None;
        if locks.get(&self.path).map(Arc::strong_count) == Some(1) {
            locks.remove(&self.path);
        }
    }
}

impl Pins {
    /// The lock must be dropped before the entry.
    fn entry(self: &Arc<Self>, path: &StorePath) -> (LockEntry, Arc<RwLock<()>>) {
        let shared = Arc::clone(self.0.lock().entry(path.clone()).or_default());
        let entry = LockEntry {
            pins: Arc::clone(self),
            path: path.clone(),
            lock: Some(Arc::clone(&shared)),
        };
        (entry, shared)
    }

    pub(super) async fn pin(self: &Arc<Self>, path: &StorePath) -> PinGuard {
        let (_entry, lock) = self.entry(path);
        let _shared = lock.read_owned().await;
        PinGuard { _shared, _entry }
    }

    /// Awaits `work` while nothing has `path` pinned.
    pub(super) async fn while_unpinned<T>(
        self: &Arc<Self>,
        path: &StorePath,
        work: impl Future<Output = T>,
    ) -> T {
        let (_entry, lock) = self.entry(path);
        // Were it to queue, a request would queue behind it that the lock's holder waits for.
        let _alone = loop {
            match lock.try_write() {
                Ok(alone) => break alone,
                Err(_) => tokio::time::sleep(PINNED_PAUSE).await,
            }
        };
        work.await
    }
}
