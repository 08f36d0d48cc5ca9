//! One writer at a time for each upload, across workers. A holder can tell that it is wanted, so
//! that a client who has come back does not wait for its own dead connection.

use std::collections::HashMap;
use std::sync::Arc;

use parking_lot::Mutex;
use tokio::sync::{OwnedMutexGuard, watch};

use super::UploadId;

#[derive(Clone, Default)]
struct Contenders {
    turn: Arc<tokio::sync::Mutex<()>>,
    /// The holder and those who wait.
    users: watch::Sender<usize>,
}

#[derive(Default)]
pub(super) struct Locks(Mutex<HashMap<UploadId, Contenders>>);

impl Locks {
    fn enter(self: &Arc<Self>, table: &mut HashMap<UploadId, Contenders>, id: &UploadId) -> Lock {
        let contenders = table.entry(id.clone()).or_default().clone();
        contenders.users.send_modify(|users| *users += 1);
        Lock {
            locks: Arc::clone(self),
            id: id.clone(),
            contenders,
            guard: None,
        }
    }

    pub(super) async fn take(self: &Arc<Self>, id: &UploadId) -> Lock {
        let mut lock = self.enter(&mut self.0.lock(), id);
        lock.guard = Some(Arc::clone(&lock.contenders.turn).lock_owned().await);
        lock
    }

    /// Takes the lock only if nobody has or wants it.
    pub(super) fn take_if_idle(self: &Arc<Self>, id: &UploadId) -> Option<Lock> {
        let mut table = self.0.lock();
        if table.contains_key(id) {
            return None;
        }
        let mut lock = self.enter(&mut table, id);
        lock.guard = Arc::clone(&lock.contenders.turn).try_lock_owned().ok();
        Some(lock)
    }
}

pub(crate) struct Lock {
    locks: Arc<Locks>,
    id: UploadId,
    contenders: Contenders,
    guard: Option<OwnedMutexGuard<()>>,
}

impl Lock {
    pub(crate) fn id(&self) -> &UploadId {
        &self.id
    }

    /// Ends when another request waits for this lock.
    pub(crate) async fn wanted(&self) {
        let _ = self
            .contenders
            .users
            .subscribe()
            .wait_for(|&users| users > 1)
            .await;
    }
}

impl Drop for Lock {
    fn drop(&mut self) {
        let mut table = self.locks.0.lock();
        self.contenders.users.send_modify(|users| *users -= 1);
        if *self.contenders.users.borrow() == 0 {
            table.remove(&self.id);
        }
        self.guard = None;
    }
}
