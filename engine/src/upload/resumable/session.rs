//! One request's hold on one upload: its lock and its record.

use std::pin::pin;

use super::locked::{LockedUpload, not_found};
use crate::api::{Headers, ProblemKind};
use crate::store::{Creation, UploadId, UploadRecord};
use crate::transport::Body;
use crate::{Problem, Request};

/// The status and headers of a 1xx reply.
pub(crate) type Interim = (u16, Headers);

pub(crate) struct Session<'r> {
    pub(crate) locked: LockedUpload<'r>,
    /// May be ahead of the one on disk, until `save`.
    pub(crate) record: UploadRecord,
    /// Whether the record has been written at all.
    pub(crate) exists: bool,
    /// Gives the interim reply that tells the client of a saved offset, in a protocol that has one.
    pub(crate) report: Box<dyn Fn(u64) -> Option<Interim>>,
}

impl<'r> Session<'r> {
    pub(super) fn of(locked: LockedUpload<'r>, record: UploadRecord, exists: bool) -> Self {
        Self {
            locked,
            record,
            exists,
            report: Box::new(|_| None),
        }
    }

    /// For a new upload, which is not on disk until `create`.
    pub(crate) async fn fresh(request: &'r Request, record: UploadRecord) -> Result<Self, Problem> {
        Ok(Self::of(LockedUpload::fresh(request).await?, record, false))
    }

    pub(crate) async fn resume(request: &'r Request, id: UploadId) -> Result<Self, Problem> {
        let locked = LockedUpload::take(request, id).await?;
        let record = locked.load().await?.ok_or_else(not_found)?;
        Ok(Self::of(locked, record, true))
    }

    pub(crate) async fn create(&mut self, creation: Creation) -> Result<(), Problem> {
        let record = self.renewed_record();
        let locked = &self.locked;
        (locked.on_disk(move |uploads, id| uploads.create(id, record, creation))).await?;
        self.exists = true;
        Ok(())
    }

    /// Makes the record durable, and puts off its expiry. Its bytes must have been synced.
    pub(crate) async fn save(&mut self) -> Result<(), Problem> {
        let record = self.renewed_record();
        let locked = &self.locked;
        (locked.on_disk(move |uploads, id| uploads.save(id, &record))).await
    }

    /// Puts off the expiry, and gives a copy of the record for a disk thread.
    pub(super) fn renewed_record(&mut self) -> UploadRecord {
        self.record.expires_at_ms = self.locked.uploads.next_expiry();
        self.record.clone()
    }

    /// Refuses to let the upload grow to `len` bytes.
    pub(crate) fn check_growth(&self, len: u64) -> Result<(), Problem> {
        match self.record.length {
            Some(length) if len > length => Err(Problem::of(
                ProblemKind::LengthExceeded,
                format!("the body goes beyond the upload's length of {length} bytes"),
            )),
            _ => check_size(self.locked.request, len),
        }
    }

    /// Refuses a body for an upload that has all its bytes, unless it is empty. tus-java-client
    /// sends such a one, in chunks, after a file whose size is a multiple of its requests'.
    pub(crate) async fn refuse_bytes(&self, body: &mut Body<'_>) -> Result<(), Problem> {
        let request = self.locked.request;
        let look = async {
            tokio::select! {
                biased;
                found = body.has_payload(request.idle_timeout) => found,
                () = self.locked.lock.wanted() => Err(taken_over()),
            }
        };
        match request.bounded(pin!(look)).await? {
            true => self.check_growth(self.record.offset.saturating_add(1)),
            false => Ok(()),
        }
    }
}

pub(super) fn taken_over() -> Problem {
    Problem::of(
        ProblemKind::UploadTakenOver,
        "another request has taken over this upload; ask for its offset",
    )
}

/// Refuses an upload of `len` bytes that the request's limits do not allow. However many requests
/// bring it, it counts as one.
pub(crate) fn check_size(request: &Request, len: u64) -> Result<(), Problem> {
    request.limits.check_file_size(len)?;
    Ok(request.limits.check_request_size(len)?)
}
