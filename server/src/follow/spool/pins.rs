//! Keeps a path's file from being freed while a request relies on its being here.

use std::collections::HashMap;
use std::sync::{Arc, Weak};
use std::time::Duration;

use forebay_engine::StorePath;
use parking_lot::Mutex;
use tokio::sync::{OwnedRwLockReadGuard, OwnedRwLockWriteGuard, RwLock};

const PINNED_PAUSE: Duration = Duration::from_millis(20);

/// A lock for each path in use: requests share it, and the spool needs it alone to free the file.
#[derive(Default)]
pub(crate) struct Pins(Mutex<HashMap<StorePath, Weak<RwLock<()>>>>);

/// Keeps a path's file from being freed. A create-only PUT has one from its look at the bucket
/// until its commit, so a rival's file is either seen there, or is still here for the commit to see.
pub(crate) type PinGuard = OwnedRwLockReadGuard<()>;

impl Pins {
    fn lock_of(&self, path: &StorePath) -> Arc<RwLock<()>> {
        let locks = &mut *self.0.lock();
        locks.get(path).and_then(Weak::upgrade).unwrap_or_else(|| {
            // Unused locks are forgotten when the map is full. The room for as many again keeps that rare.
            if locks.len() == locks.capacity() {
                locks.retain(|_, lock| lock.strong_count() > 0);
                locks.reserve(locks.len());
            }
            let lock = Arc::default();
            locks.insert(path.clone(), Arc::downgrade(&lock));
            lock
        })
    }

    pub(crate) async fn pin(&self, path: &StorePath) -> PinGuard {
        self.lock_of(path).read_owned().await
    }

    /// Waits until nothing has `path` pinned, and keeps it so.
    pub(super) async fn exclude(&self, path: &StorePath) -> OwnedRwLockWriteGuard<()> {
        // A writer that queued would hold up later pins, and a pin's holder may be waiting for one.
        loop {
            match self.lock_of(path).try_write_owned() {
                Ok(alone) => return alone,
                Err(_) => tokio::time::sleep(PINNED_PAUSE).await,
            }
        }
    }
}
