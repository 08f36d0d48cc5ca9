//! What a handler may know of a resumable upload, to decide who can carry it on.

use std::sync::Arc;

use serde_json::Value;

use super::session::{not_found, uploads_of};
use crate::store::{UploadId, UploadRecord};
use crate::{Problem, Request, StorePath};

/// A resumable upload that an earlier request created.
pub struct ResumableUpload {
    pub(super) id: UploadId,
    pub(super) record: UploadRecord,
}

impl ResumableUpload {
    /// The folder that it was created in, if not the top one.
    pub fn folder(&self) -> Option<&StorePath> {
        self.record.folder.as_ref()
    }

    /// What [`Request::set_scope`] attached to the request that created it.
    pub fn scope(&self) -> Option<&Value> {
        self.record.scope.as_ref()
    }
}

/// Leaves out the id, which is a secret.
impl std::fmt::Debug for ResumableUpload {
    fn fmt(&self, f: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        f.debug_struct("ResumableUpload")
            .field("folder", &self.folder())
            .finish_non_exhaustive()
    }
}

impl Request {
    /// Finds a resumable upload by the last segment of its URL, or fails with 404.
    pub async fn resumable_upload(&self, id: &str) -> Result<ResumableUpload, Problem> {
        let uploads = Arc::clone(uploads_of(self)?);
        let id = UploadId::parse(id).ok_or_else(not_found)?;
        if id.node() != uploads.node() {
            let detail = format!(
                "this upload belongs to the node {}, and this is {}",
                id.node(),
                uploads.node()
            );
            return Err(not_found().with_detail(detail));
        }
        let wanted = id.clone();
        let record = self
            .context
            .io
            .blocking(move || uploads.read(&wanted))
            .await
            .map_err(Problem::storage)?;
        Ok(ResumableUpload {
            id,
            record: record.ok_or_else(not_found)?,
        })
    }
}
