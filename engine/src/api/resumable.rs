//! What a handler may know of a resumable upload, to decide who can carry it on.

use serde_json::Value;

use crate::StorePath;
use crate::store::{UploadId, UploadRecord};

/// A resumable upload that an earlier request created.
pub struct ResumableUpload {
    pub(crate) id: UploadId,
    pub(crate) record: UploadRecord,
}

impl ResumableUpload {
    /// The folder that it was created in, if not the top one.
    pub fn folder(&self) -> Option<&StorePath> {
        self.record.folder.as_ref()
    }

    /// What [`Request::set_scope`](crate::Request::set_scope) attached to the request that created it.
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
