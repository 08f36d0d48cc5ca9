//! One request's hold on one upload: its lock, its record, and its way into the store.

use std::io;
use std::sync::Arc;
use std::time::Duration;

use super::target::{claimed_by, target_of};
use crate::api::{Exchange, ProblemKind};
use crate::form::PartHead;
use crate::io::{Identity, Lane};
use crate::store::{Committed, Lock, UploadId, UploadRecord, Uploads};
use crate::upload::whole::{Source, Whole, receive_whole};
use crate::{Problem, Request};

/// The holder gives way at once unless it is finishing the upload, which can take a while.
const LOCK_WAIT: Duration = Duration::from_secs(20);

pub(crate) fn not_found() -> Problem {
    Problem::of(
        ProblemKind::NotFound,
        "there is no such upload; it may have expired, or been terminated or refused",
    )
}

/// Some clients cannot send every method.
pub(crate) fn method(request: &Request) -> &str {
    request
        .header("x-http-method-override")
        .filter(|_| request.method() == "POST")
        .unwrap_or(request.method())
}

pub(crate) fn method_not_allowed() -> Problem {
    let detail = "an upload's URL takes HEAD, PATCH, DELETE and GET";
    Problem::of(ProblemKind::MethodNotAllowed, detail)
        .header("Allow", "GET, HEAD, PATCH, DELETE, OPTIONS")
}

pub(super) fn uploads_of(request: &Request) -> Result<&Arc<Uploads>, Problem> {
    let store = request.context.shared.store.as_ref();
    store.map(|store| &store.uploads).ok_or_else(|| {
        Problem::of(
            ProblemKind::NoStore,
            "resumable uploads need a store, and this server has none",
        )
    })
}

/// An upload whose data has gone cannot be carried on, and its client should start again.
pub(super) fn disk_problem(error: io::Error) -> Problem {
    if error.kind() == io::ErrorKind::NotFound {
        not_found()
    } else {
        Problem::storage(error)
    }
}

/// The upload as filters and hooks see it.
pub(crate) fn file_head(record: &UploadRecord) -> PartHead {
    PartHead::for_body(record.name.as_deref(), record.content_type.as_deref())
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
        let busy = |_| {
            Problem::of(
                ProblemKind::UploadLocked,
                "another request is finishing this upload",
            )
        };
        let lock = tokio::time::timeout(LOCK_WAIT, uploads.lock(&id))
            .await
            .map_err(busy)?;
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

    /// Begins disk work on another thread, which keeps the lock even if this request is dropped.
    pub(super) fn on_disk<T, W>(
        &self,
        work: W,
    ) -> impl Future<Output = Result<T, Problem>> + use<T, W>
    where
        T: Send + 'static,
        W: FnOnce(&Uploads, &UploadId) -> io::Result<T> + Send + 'static,
    {
        let (uploads, id, lock) = (
            Arc::clone(self.uploads),
            self.id.clone(),
            Arc::clone(&self.lock),
        );
        let work = move || {
            let _lock = lock;
            work(&uploads, &id)
        };
        let done = self.request.context.io.begin_blocking(Lane::Write, work);
        async { done.await.map_err(disk_problem) }
    }

    pub(crate) async fn load(&self) -> Result<Option<UploadRecord>, Problem> {
        self.on_disk(Uploads::load).await
    }

    pub(crate) async fn remove(&self) -> Result<(), Problem> {
        self.on_disk(Uploads::remove).await
    }
}

pub(crate) struct Session<'r> {
    pub(crate) locked: LockedUpload<'r>,
    /// May be ahead of the one on disk, until `save`.
    pub(crate) record: UploadRecord,
    /// The file that this request has added bytes to.
    pub(super) written: Option<Identity>,
}

impl<'r> Session<'r> {
    pub(crate) fn new(locked: LockedUpload<'r>, record: UploadRecord) -> Self {
        Self {
            locked,
            record,
            written: None,
        }
    }

    pub(crate) async fn resume(request: &'r Request, id: UploadId) -> Result<Self, Problem> {
        let locked = LockedUpload::take(request, id).await?;
        let record = locked.load().await?.ok_or_else(not_found)?;
        Ok(Self::new(locked, record))
    }

    pub(crate) async fn create(
        request: &'r Request,
        record: UploadRecord,
    ) -> Result<Self, Problem> {
        let mut session = Self::new(LockedUpload::fresh(request).await?, record);
        session.save().await?;
        Ok(session)
    }

    /// Makes the record durable, and puts off its expiry. Its bytes must have been synced.
    pub(crate) async fn save(&mut self) -> Result<(), Problem> {
        self.record.expires_at_ms = self.locked.uploads.next_expiry();
        let (record, written) = (self.record.clone(), self.written);
        let save = move |uploads: &Uploads, id: &UploadId| {
            written.map_or(Ok(()), |written| uploads.check_data(id, written))?;
            uploads.save(id, &record)
        };
        self.locked.on_disk(save).await
    }

    /// Whether all of the upload has arrived, and it has yet to become a file.
    pub(super) fn awaits_commit(&self) -> bool {
        let record = &self.record;
        record.has_all_bytes() && record.may_end() && !record.is_piece() && record.receipt.is_none()
    }

    /// Takes the upload through the hooks and commits it, if it awaits that. After a refusal it is
    /// gone. After any other failure its bytes are kept, and the next request for it tries again.
    pub(crate) async fn finish_if_whole(
        &mut self,
        exchange: &mut Exchange<'_>,
    ) -> Result<Option<Committed>, Problem> {
        if !self.awaits_commit() {
            return Ok(None);
        }
        let size = self.record.offset;
        let committed = match self.commit(exchange, size).await {
            Ok(committed) => committed,
            Err(problem) => {
                let _ = if problem.may_pass_later() {
                    self.save().await
                } else {
                    self.locked.remove().await
                };
                return Err(problem);
            }
        };
        self.record.finish(
            committed.receipt.clone(),
            size,
            self.locked.uploads.next_expiry(),
        );
        let record = self.record.clone();
        // The commit stands, and the note of the attempt lets a later request complete this step.
        if let Err(problem) = self
            .locked
            .on_disk(move |uploads, id| uploads.conclude(id, &record))
            .await
        {
            tracing::warn!("cannot mark a resumable upload as finished: {problem}");
        }
        Ok(Some(committed))
    }

    async fn commit(&self, exchange: &mut Exchange<'_>, size: u64) -> Result<Committed, Problem> {
        let LockedUpload {
            request,
            uploads,
            id,
            ..
        } = &self.locked;
        let (attempt, written) = (request.id().to_owned(), self.written);
        let prepare = move |uploads: &Uploads, id: &UploadId| {
            written.map_or(Ok(()), |written| uploads.check_data(id, written))?;
            let file = uploads.open_data(id, size)?;
            // An empty upload's file has only now been made.
            if size == 0 {
                file.sync()?;
            }
            uploads.note_attempt(id, attempt, size)?;
            Ok((file.identity()?, Arc::new(file)))
        };
        let (identity, file) = self.locked.on_disk(prepare).await?;
        let whole = Whole {
            target: target_of(&self.record),
            claimed: claimed_by(&self.record)?,
            head: file_head(&self.record),
            fields: self.record.fields.clone(),
            meta: self.record.meta.clone(),
            hashers: uploads.take_hashers(id, size),
            source: Source {
                area: &uploads.area,
                name: id.data_name(),
                file,
                identity,
                size,
            },
        };
        receive_whole(exchange, whole).await
    }
}
