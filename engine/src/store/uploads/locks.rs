//! One writer at a time for each upload, across workers. A holder can tell that it is wanted, so
//! that a client who has come back does not wait for its own dead connection.

use std::collections::HashMap;
use std::sync::{Arc, Mutex, MutexGuard, PoisonError};

use tokio::sync::{OwnedMutexGuard, watch};

use super::UploadId;

#[derive(Clone, Default)]
struct Entry {
    turn: Arc<tokio::sync::Mutex<()>>,
    /// The holder and those who wait.
    users: watch::Sender<usize>,
}

#[derive(Default)]
pub(super) struct Locks(Mutex<HashMap<UploadId, Entry>>);

impl Locks {
    fn table(&self) -> MutexGuard<'_, HashMap<UploadId, Entry>> {
        self.0.lock().unwrap_or_else(PoisonError::into_inner)
    }

    fn enter(self: &Arc<Self>, table: &mut HashMap<UploadId, Entry>, id: &UploadId) -> Lock {
        let entry = table.entry(id.clone()).or_default().clone();
        entry.users.send_modify(|users| *users += 1);
        Lock {
            locks: Arc::clone(self),
            id: id.clone(),
            entry,
            guard: None,
        }
    }

    pub(super) async fn take(self: &Arc<Self>, id: &UploadId) -> Lock {
        let mut lock = self.enter(&mut self.table(), id);
        lock.guard = Some(Arc::clone(&lock.entry.turn).lock_owned().await);
        lock
    }

    /// Takes the lock only if nobody has or wants it.
    pub(super) fn take_if_idle(self: &Arc<Self>, id: &UploadId) -> Option<Lock> {
        let mut table = self.table();
        if table.contains_key(id) {
            return None;
        }
        let mut lock = self.enter(&mut table, id);
        lock.guard = Arc::clone(&lock.entry.turn).try_lock_owned().ok();
        Some(lock)
    }
}

pub(crate) struct Lock {
    locks: Arc<Locks>,
    id: UploadId,
    entry: Entry,
    guard: Option<OwnedMutexGuard<()>>,
}

impl Lock {
    /// Ends when another request waits for this lock.
    pub(crate) async fn wanted(&self) {
        let _ = self
            .entry
            .users
            .subscribe()
            .wait_for(|&users| users > 1)
            .await;
    }
}

impl Drop for Lock {
    fn drop(&mut self) {
        let mut table = self.locks.table();
        self.entry.users.send_modify(|users| *users -= 1);
        if *self.entry.users.borrow() == 0 {
            table.remove(&self.id);
        }
        self.guard = None;
    }
}
