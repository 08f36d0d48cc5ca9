//! Finds a resumable upload for a handler.

use std::sync::Arc;

use super::session::{not_found, uploads_of};
use crate::io::Lane;
use crate::store::UploadId;
use crate::{Problem, Request, ResumableUpload};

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
            .blocking(Lane::Read, move || uploads.read_settled(&wanted))
            .await
            .map_err(Problem::storage)?;
        Ok(ResumableUpload {
            id,
            record: record.ok_or_else(not_found)?,
        })
    }
}
