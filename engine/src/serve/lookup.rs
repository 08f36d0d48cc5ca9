//! What a handler may ask about the store. A worker does not wait for the disk for any of it.

use std::io;

use crate::api::ProblemKind;
use crate::io::Lane;
use crate::store::{ListingQuery, Store};
use crate::{Listing, Problem, Request, StorePath};

impl Request {
    /// Up to `limit` of the files and folders in `folder`, where `None` is the top, whose names come
    /// `after` the one given. Listing a folder to its end takes time in proportion to its size,
    /// on another thread, and bounded memory. A missing folder is a 404.
    pub async fn list(
        &self,
        folder: Option<&StorePath>,
        after: Option<&str>,
        limit: usize,
    ) -> Result<Listing, Problem> {
        let query = ListingQuery {
            folder: folder.cloned(),
            after: after.unwrap_or_default().to_owned(),
            limit: limit.max(1),
            files_url: self.context.settings().files_url.clone(),
        };
        let listed = self.ask_store(Lane::List, move |store| store.list(&query));
        let listed = listed.await.map_err(Problem::storage)?;
        listed.unwrap_or(Some(Listing::default())).ok_or_else(|| {
            let folder = folder.map_or("", StorePath::as_str);
            let detail = format!("there is no folder at {folder:?}");
            Problem::of(ProblemKind::NotFound, detail)
        })
    }

    /// Whether the store has a file at `path` now. The worker does not wait for the disk.
    pub async fn has_file(&self, path: &StorePath) -> Result<bool, Problem> {
        let path = path.clone();
        let found = self.ask_store(Lane::Read, move |store| store.has_file(&path));
        Ok(found.await.map_err(Problem::storage)? == Some(true))
    }

    /// Fails with 503 `store_unavailable`, and a cause that any client may see, if the store could
    /// not commit an upload now. It looks at the store's folders, and after a request has failed
    /// there it also tries a small write. The worker does not wait for the disk.
    pub async fn check_store(&self) -> Result<(), Problem> {
        let store = self.context.shared.store.as_deref();
        let checked = self.ask_store(store.map_or(Lane::Read, Store::check_lane), Store::check);
        checked.await.map(drop).map_err(|error| {
            let detail = format!("the store cannot commit: {error}");
            Problem::of(ProblemKind::StoreUnavailable, detail)
        })
    }

    /// Runs `question` on a disk thread. `None` in a server without a store.
    pub(crate) async fn ask_store<T: Send + 'static>(
        &self,
        lane: Lane,
        question: impl FnOnce(&Store) -> io::Result<T> + Send + 'static,
    ) -> io::Result<Option<T>> {
        let Some(store) = self.context.shared.store.clone() else {
            return Ok(None);
        };
        let answer = self.context.io.blocking(lane, move || question(&store));
        answer.await.map(Some)
    }
}
