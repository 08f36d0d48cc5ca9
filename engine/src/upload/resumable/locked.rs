//! Finds a resumable upload, and takes its lock.

use std::io;
use std::sync::Arc;
use std::time::Duration;

use crate::api::ProblemKind;
use crate::io::Lane;
use crate::store::{Lock, UploadId, UploadRecord, Uploads};
use crate::{Problem, Request, ResumableUpload};

/// The holder gives way at once unless it is finishing the upload, which can take a while.
const LOCK_WAIT: Duration = Duration::from_secs(20);

pub(crate) fn not_found() -> Problem {
    Problem::of(
        ProblemKind::NotFound,
        "there is no such upload; it may have expired, or been terminated or refused",
    )
}

pub(super) fn uploads_of(request: &Request) -> Result<&Arc<Uploads>, Problem> {
    let store = request.context.shared.store.as_ref();
    let detail = "resumable uploads need a store, and this server has none";
    let store = store.ok_or_else(|| Problem::of(ProblemKind::NoStore, detail))?;
    Ok(&store.uploads)
}

impl Request {
    /// Finds a resumable upload by the last segment of its URL, or fails with 404.
    pub async fn resumable_upload(&self, id: &str) -> Result<ResumableUpload, Problem> {
        let uploads = Arc::clone(uploads_of(self)?);
        let id = UploadId::parse(id).ok_or_else(not_found)?;
        let (owner, node) = (id.node(), uploads.node());
        if owner != node {
            let detail = format!("this upload belongs to the node {owner}, and this is {node}");
            return Err(not_found().with_detail(detail));
        }
        if let Some(record) = uploads.find_untouched(&id) {
            return Ok(ResumableUpload { id, record });
        }
        let wanted = id.clone();
        let read = move || uploads.read(&wanted);
        let record = self.context.io.blocking(Lane::Read, read).await;
        let record = record.map_err(Problem::storage)?.ok_or_else(not_found)?;
        Ok(ResumableUpload { id, record })
    }
}

/// The lock on an upload, which need not exist.
pub(crate) struct LockedUpload<'r> {
    pub(crate) request: &'r Request,
    pub(super) uploads: &'r Arc<Uploads>,
    pub(super) id: UploadId,
    pub(super) lock: Arc<Lock>,
}

impl<'r> LockedUpload<'r> {
    pub(super) async fn take(request: &'r Request, id: UploadId) -> Result<Self, Problem> {
        let uploads = uploads_of(request)?;
        let Ok(lock) = tokio::time::timeout(LOCK_WAIT, uploads.lock(&id)).await else {
            let detail = "another request is finishing this upload";
            return Err(Problem::of(ProblemKind::UploadLocked, detail));
        };
        Ok(Self {
            request,
            uploads,
            id,
            lock: Arc::new(lock),
        })
    }

    /// That of a new upload, which has no record yet.
    pub(crate) async fn fresh(request: &'r Request) -> Result<Self, Problem> {
        let id = UploadId::random(uploads_of(request)?.node()).map_err(Problem::storage)?;
        Self::take(request, id).await
    }

    pub(crate) fn url(&self) -> String {
        let base = &self.request.context.settings().resumable_url;
        self.request.location(format!("{base}{}", self.id.as_str()))
    }

    /// Does disk work on another thread, which keeps the lock even if this request is dropped.
    pub(super) async fn on_disk<T: Send + 'static>(
        &self,
        work: impl FnOnce(&Uploads, &UploadId) -> io::Result<T> + Send + 'static,
    ) -> Result<T, Problem> {
        let (uploads, lock) = (Arc::clone(self.uploads), Arc::clone(&self.lock));
        let work = move || work(&uploads, lock.id());
        let done = self.request.context.io.blocking(Lane::Write, work).await;
        done.map_err(|error| match error.kind() {
            // An upload whose data has gone cannot be carried on, and its client should start again.
            io::ErrorKind::NotFound => not_found(),
            _ => Problem::storage(error),
        })
    }

    pub(crate) async fn load(&self) -> Result<Option<UploadRecord>, Problem> {
        match self.uploads.find_untouched(&self.id) {
            None => self.on_disk(Uploads::load).await,
            found => Ok(found),
        }
    }

    pub(crate) async fn remove(&self) -> Result<(), Problem> {
        self.on_disk(Uploads::remove).await
    }
}
