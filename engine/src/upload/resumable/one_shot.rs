//! A resumable upload whose first request is meant to bring all of it, as nearly all of a phone's do.
//!
//! The request is an ordinary raw upload, and this stands by as its keeper. Unless the body breaks
//! off or lasts long enough for a save, that costs one small file and no sync of its own.

use tokio::sync::oneshot;

use super::session::{LockedUpload, Session};
use super::writing::{Report, Writing};
use crate::api::{Exchange, Headers, Target};
use crate::store::{StagedFile, UploadId, UploadRecord, Uploads};
use crate::transport::Body;
use crate::upload::keeper::{Keeper, Step};
use crate::upload::receive::receive;
use crate::{Outcome, Problem};

pub(crate) struct OneShot<'r, 'a> {
    pub(crate) session: Session<'r>,
    writing: Writing<'a>,
    /// The interim reply that tells its URL.
    announcement: (u16, Headers),
    stage: Stage,
    /// The work that makes the record durable, until it has been waited for.
    securing: Option<Step<'static, Result<(), Problem>>>,
    /// Whether the staged file has become the upload's data.
    has_data: bool,
    /// After a failed sync, another could succeed without doing its work.
    has_failed_save: bool,
}

#[derive(Clone, Copy, PartialEq, Eq)]
enum Stage {
    /// There is no upload yet.
    Unannounced,
    Receiving,
    Committing,
}

impl<'r, 'a> OneShot<'r, 'a> {
    pub(crate) fn new(
        locked: LockedUpload<'r>,
        record: UploadRecord,
        announcement: (u16, Headers),
        report: Report<'a>,
    ) -> Self {
        Self {
            session: Session::new(locked, record),
            writing: Writing::begin(report),
            announcement,
            stage: Stage::Unannounced,
            securing: None,
            has_data: false,
            has_failed_save: false,
        }
    }

    pub(crate) fn is_announced(&self) -> bool {
        self.stage != Stage::Unannounced
    }

    pub(crate) async fn receive(
        &mut self,
        exchange: &mut Exchange<'_>,
        body: &mut Body<'_>,
        target: Target,
    ) -> Result<Outcome, Problem> {
        let outcome = receive(exchange, body, target, Some(self)).await?;
        let Session { locked, record, .. } = &mut self.session;
        if let Some(receipt) = outcome.receipt().cloned() {
            record.finish(receipt, body.received(), locked.uploads.next_expiry());
        }
        locked.uploads.note_stored(&locked.id, record.clone());
        if self.has_data {
            // What cannot be removed now is swept up later.
            let _ = locked.on_disk(Uploads::remove_data).await;
        }
        Ok(outcome)
    }

    async fn announce(&mut self, body: &mut Body<'_>) -> Result<(), Problem> {
        let Session { locked, record, .. } = &mut self.session;
        record.expires_at_ms = locked.uploads.next_expiry();
        let (mut first, request) = (record.clone(), locked.request.id().to_owned());
        let (sender, written) = oneshot::channel();
        self.securing = Some(Box::pin(locked.on_disk(move |uploads, id| {
            first.attempt = Some(uploads.attempt(request)?);
            let file = uploads.begin_record(id, &first)?;
            let _ = sender.send(first.attempt);
            // Earlier uploads' last step rides along, and saves a thread its waking.
            uploads.write_stored();
            uploads.secure_record(&file)
        })));
        match written.await {
            Ok(attempt) => record.attempt = attempt,
            Err(_) => return self.wait_for_record().await,
        }
        self.stage = Stage::Receiving;
        let (status, headers) = &self.announcement;
        body.send_interim(*status, headers).await;
        Ok(())
    }

    async fn wait_for_record(&mut self) -> Result<(), Problem> {
        let secured = match &mut self.securing {
            Some(securing) => securing.await,
            None => Ok(()),
        };
        self.securing = None;
        secured
    }

    async fn save_progress(
        &mut self,
        file: StagedFile,
        body: &mut Body<'_>,
    ) -> Result<(), Problem> {
        self.wait_for_record().await?;
        let Session { locked, record, .. } = &mut self.session;
        let (mut next, request) = (record.clone(), locked.request.id().to_owned());
        (next.offset, next.expires_at_ms) = (file.len, locked.uploads.next_expiry());
        // It counts as failed until it is known not to have, since the request may be cut off.
        (self.has_data, self.has_failed_save) = (true, true);
        let save = move |uploads: &Uploads, id: &UploadId| {
            uploads.adopt_data(id, &file)?;
            // So that little of the journal has to be searched after a crash.
            next.attempt = Some(uploads.attempt(request)?);
            (uploads.amend(id, next.clone())?).persist(uploads.persistence())?;
            Ok(next)
        };
        *record = locked.on_disk(save).await?;
        self.has_failed_save = false;
        self.writing.note_save(record.offset, body).await;
        Ok(())
    }

    async fn leave(&mut self, file: Option<StagedFile>, problem: &Problem) -> Result<(), Problem> {
        // The record is about to be written anew.
        let _ = self.wait_for_record().await;
        let session = &mut self.session;
        if !problem.may_pass_later() && !problem.is_broken_body() {
            return session.locked.remove().await;
        } else if self.has_failed_save {
            return Ok(());
        }
        if let Some(file) = file.filter(|file| file.len > 0) {
            let len = file.len;
            session.check_growth(len)?;
            // Space has been reserved beyond it.
            let adopt =
                move |uploads: &Uploads, id: &UploadId| match uploads.adopt_data(id, &file)? {
                    data if data.as_std().metadata()?.len() > len => data.truncate(len),
                    _ => Ok(()),
                };
            session.locked.on_disk(adopt).await?;
            session.record.offset = len;
        }
        if self.stage != Stage::Committing {
            session.record.attempt = None;
        }
        session.save().await
    }
}

impl Keeper for OneShot<'_, '_> {
    fn begin<'a>(&'a mut self, body: &'a mut Body<'_>) -> Step<'a, Result<(), Problem>> {
        Box::pin(self.announce(body))
    }

    fn hand_over(&mut self) -> Step<'_, Problem> {
        Box::pin(self.writing.hand_over(&self.session.locked.lock))
    }

    fn is_save_due(&self, received: u64) -> Result<bool, Problem> {
        self.session.check_growth(received)?;
        let unsaved = received - self.session.record.offset;
        Ok(self.writing.is_save_due(unsaved))
    }

    fn save<'a>(
        &'a mut self,
        file: StagedFile,
        body: &'a mut Body<'_>,
    ) -> Step<'a, Result<(), Problem>> {
        Box::pin(self.save_progress(file, body))
    }

    fn prepare_commit(&mut self, size: u64) -> Step<'_, Result<(), Problem>> {
        Box::pin(async move {
            self.session.end_at(size)?;
            self.wait_for_record().await?;
            self.stage = Stage::Committing;
            Ok(())
        })
    }

    fn keep<'a>(&'a mut self, file: Option<StagedFile>, problem: &'a Problem) -> Step<'a, ()> {
        Box::pin(async move {
            if self.is_announced()
                && let Err(problem) = self.leave(file, problem).await
            {
                tracing::warn!("cannot keep the bytes of a resumable upload: {problem}");
            }
        })
    }
}
