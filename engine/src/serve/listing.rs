//! Lists a folder for a handler.

use crate::api::ProblemKind;
use crate::io::Lane;
use crate::store::ListingQuery;
use crate::{Listing, Problem, Request, StorePath};

impl Request {
    /// Up to `limit` of the files and folders in `folder`, where `None` is the top, whose names come
    /// `after` the one given. It takes memory for that many, and time for all that the folder has,
    /// on another thread. A missing folder is a 404.
    pub async fn list(
        &self,
        folder: Option<&StorePath>,
        after: Option<&str>,
        limit: usize,
    ) -> Result<Listing, Problem> {
        let Some(store) = self.context.shared.store.clone() else {
            return Ok(Listing::default());
        };
        let query = ListingQuery {
            folder: folder.cloned(),
            after: after.unwrap_or_default().to_owned(),
            limit: limit.max(1),
            files_url: self.context.settings().files_url.clone(),
        };
        let listed = self
            .context
            .io
            .blocking(Lane::List, move || store.list(&query));
        listed.await.map_err(Problem::storage)?.ok_or_else(|| {
            let folder = folder.map_or("", StorePath::as_str);
            Problem::of(
                ProblemKind::NotFound,
                format!("there is no folder at {folder:?}"),
            )
        })
    }
}
