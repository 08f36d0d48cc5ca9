//! The requests on which the journal may yet change its word, of those that someone will ask about.

use std::collections::HashSet;
use std::sync::Arc;

use parking_lot::Mutex;

#[derive(Default)]
pub(crate) struct UndecidedRequests(Mutex<HashSet<String>>);

impl UndecidedRequests {
    pub(crate) fn add(self: &Arc<Self>, id: &str) -> Undecided {
        self.0.lock().insert(id.to_owned());
        Undecided {
            all: Arc::clone(self),
            id: id.to_owned(),
        }
    }

    pub(crate) fn has(&self, id: &str) -> bool {
        self.0.lock().contains(id)
    }
}

/// Keeps a request among them until it is dropped.
pub(crate) struct Undecided {
    all: Arc<UndecidedRequests>,
    id: String,
}

impl Drop for Undecided {
    fn drop(&mut self) {
        self.all.0.lock().remove(&self.id);
    }
}
