//! The store's answer to a health check.

use crate::api::ProblemKind;
use crate::{Problem, Request};

impl Request {
    /// Fails with 503 `store_unavailable`, and a cause that any client may see, if the store could
    /// not commit an upload now. It looks at the store's folders, and after a request has failed
    /// there it also tries a small write. The worker does not wait for the disk.
    pub async fn check_store(&self) -> Result<(), Problem> {
        let Some(store) = self.context.shared.store.clone() else {
            return Ok(());
        };
        let lane = store.check_lane();
        let checked = self.context.io.blocking(lane, move || store.check()).await;
        checked.map_err(|error| {
            let detail = format!("the store cannot commit: {error}");
            Problem::of(ProblemKind::StoreUnavailable, detail)
        })
    }
}
