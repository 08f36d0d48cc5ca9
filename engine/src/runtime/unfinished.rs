//! The requests that a stop has dropped before their last hook returned. Such a request may have
//! stored files that the application has not heard of, so the server's result names it.

use parking_lot::Mutex;

/// Their ids.
#[derive(Default)]
pub(super) struct Unfinished(Mutex<Vec<String>>);

impl Unfinished {
    pub(super) fn watch<'a>(&'a self, id: &'a str) -> Watch<'a> {
        Watch { list: self, id }
    }

    /// Oldest first.
    pub(super) fn take(&self) -> Vec<String> {
        let mut ids = std::mem::take(&mut *self.0.lock());
        ids.sort();
        ids
    }
}

/// Adds its request to the list if it is dropped before `finish`.
pub(super) struct Watch<'a> {
    list: &'a Unfinished,
    id: &'a str,
}

impl Watch<'_> {
    pub(super) fn finish(self) {
        std::mem::forget(self);
    }
}

impl Drop for Watch<'_> {
    fn drop(&mut self) {
        let id = self.id;
        tracing::warn!("the server stopped before it could answer {id}, which may be stored");
        let mut ids = self.list.0.lock();
        ids.push(id.to_owned());
    }
}
