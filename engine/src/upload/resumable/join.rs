//! Makes one upload out of finished pieces.

use std::collections::{BTreeMap, BTreeSet};
use std::sync::Arc;

use super::session::{LockedUpload, Session, uploads_of};
use super::writing::check_size;
use crate::api::ProblemKind;
use crate::store::{Role, UploadId, UploadRecord, Uploads};
use crate::{Problem, Request};

/// Copied by another thread in one go. Between steps the server can stop.
const STEP: u64 = 32 << 20;
/// tus lets a piece be repeated. Without a bound, a short request could fill the disk.
const MAX_USES: usize = 2;

/// Sending the piece again would help.
fn gone(number: usize, why: &str) -> Problem {
    unusable(number, why).with_status(409)
}

fn unusable(number: usize, why: &str) -> Problem {
    Problem::of(
        ProblemKind::InvalidConcatenation,
        format!("upload {} of the concatenation {why}", number + 1),
    )
}

fn check_repeats(pieces: &[UploadId]) -> Result<(), Problem> {
    let mut uses = BTreeMap::<_, usize>::new();
    for (number, piece) in pieces.iter().enumerate() {
        let count = uses.entry(piece).or_default();
        *count += 1;
        if *count > MAX_USES {
            let why = format!("is listed more than the fixed limit of {MAX_USES} times");
            return Err(unusable(number, &why));
        }
    }
    Ok(())
}

/// What makes two requests the same concatenation. The rest of a scope, such as the room left in a
/// quota, may change between tries.
fn identity(record: &UploadRecord, pieces: &[UploadId]) -> serde_json::Result<Vec<u8>> {
    let mut seed = serde_json::to_vec(&(pieces, &record.folder, &record.fields))?;
    for key in ["path", "tree"] {
        if let Some(value) = record.scope.as_ref().and_then(|scope| scope.get(key)) {
            serde_json::to_writer(&mut seed, &(key, value))?;
        }
    }
    Ok(seed)
}

impl<'r> Session<'r> {
    /// The upload that `record` describes, with the bytes of `pieces`. Its id follows from both,
    /// so that a repeated request finds the same upload and makes no second file.
    pub(crate) async fn join(
        request: &'r Request,
        mut record: UploadRecord,
        pieces: &[UploadId],
    ) -> Result<(Self, Pieces<'r>), Problem> {
        let seed = identity(&record, pieces)?;
        let locked = LockedUpload::take(
            request,
            UploadId::derived(uploads_of(request)?.node(), &seed),
        )
        .await?;
        if let Some(record) = locked.load().await? {
            return Ok((
                Self::new(locked, record),
                Pieces::hold(request, pieces).await?,
            ));
        }
        check_repeats(pieces)?;
        // Looked at first, since asking for a lock would end a running append.
        measure(&locked, &record, pieces).await?;
        let held = Pieces::hold(request, pieces).await?;
        let lengths = measure(&locked, &record, pieces).await?;
        let total = lengths
            .iter()
            .fold(0, |total: u64, len| total.saturating_add(*len));
        check_size(request, total)?;
        request.context.check_space(total).await?;
        (record.offset, record.length) = (total, Some(total));
        let mut session = Self::new(locked, record);
        let copied = request
            .context
            .bounded(
                request.deadline,
                std::pin::pin!(session.copy(pieces, &lengths)),
            )
            .await;
        if let Err(problem) = match copied {
            Ok(()) => session.save().await,
            failed => failed,
        } {
            let _ = session.locked.remove().await;
            return Err(problem);
        }
        Ok((session, held))
    }

    async fn copy(&self, pieces: &[UploadId], lengths: &[u64]) -> Result<(), Problem> {
        let target = Arc::new(
            self.locked
                .on_disk(|uploads, id| uploads.open_data(id, 0))
                .await?,
        );
        let mut at = 0;
        for (piece, &length) in pieces.iter().zip(lengths) {
            for offset in (0..length).step_by(STEP as usize) {
                let (piece, target, len) = (
                    piece.clone(),
                    Arc::clone(&target),
                    STEP.min(length - offset),
                );
                self.locked
                    .on_disk(move |uploads, _| uploads.copy_data(&piece, offset, len, &target, at))
                    .await?;
                at += len;
            }
        }
        let secure = move |uploads: &Uploads, id: &UploadId| {
            target.persist(uploads.persistence())?;
            uploads.check_data(id, target.identity()?)
        };
        self.locked.on_disk(secure).await
    }
}

/// The length of each piece, if all can go into the upload that `record` describes.
async fn measure(
    locked: &LockedUpload<'_>,
    record: &UploadRecord,
    pieces: &[UploadId],
) -> Result<Vec<u64>, Problem> {
    let mut lengths = Vec::with_capacity(pieces.len());
    for (number, piece) in pieces.iter().enumerate() {
        let piece = piece.clone();
        let found = locked
            .on_disk(move |uploads, _| uploads.read(&piece))
            .await?;
        let problem = match found.filter(|found| !found.has_expired()) {
            None => gone(number, "does not exist on this node, or has expired"),
            // Access was checked for this folder alone.
            Some(found) if found.folder != record.folder => {
                unusable(number, "is not in this folder")
            }
            Some(found) if found.role == Role::Spent => {
                forget_spent(locked, record, pieces).await?;
                gone(
                    number,
                    "has been used in another concatenation; send it again",
                )
            }
            Some(found) if found.role != Role::Partial => {
                unusable(number, "is not a partial upload")
            }
            Some(found) if !found.has_all_bytes() => unusable(number, "is not finished"),
            Some(found) => {
                lengths.push(found.offset);
                continue;
            }
        };
        return Err(problem);
    }
    Ok(lengths)
}

/// Removes the records of those `pieces` whose bytes are gone. They look complete, so a client that
/// wants them for another upload would never send them again.
///
/// It takes no lock: nothing writes to a spent piece, and the caller may hold it.
async fn forget_spent(
    locked: &LockedUpload<'_>,
    record: &UploadRecord,
    pieces: &[UploadId],
) -> Result<(), Problem> {
    let (pieces, folder) = (pieces.to_vec(), record.folder.clone());
    let forget = move |uploads: &Uploads, _: &UploadId| {
        pieces.iter().try_for_each(|id| match uploads.read(id)? {
            Some(piece) if piece.role == Role::Spent && piece.folder == folder => {
                uploads.remove(id)
            }
            _ => Ok(()),
        })
    };
    locked.on_disk(forget).await
}

/// The locks of a concatenation's pieces, which keep them from expiring, from being terminated and
/// from going into another while it is made.
#[derive(Default)]
pub(crate) struct Pieces<'r>(Vec<LockedUpload<'r>>);

impl<'r> Pieces<'r> {
    async fn hold(request: &'r Request, pieces: &[UploadId]) -> Result<Self, Problem> {
        let mut holds = Vec::new();
        // In one order for all, so that two concatenations cannot wait for each other.
        for piece in BTreeSet::from_iter(pieces) {
            holds.push(LockedUpload::take(request, piece.clone()).await?);
        }
        Ok(Self(holds))
    }

    /// Frees the space of pieces that have been joined. Their records stay until they expire, so
    /// that a client that missed the last reply finds them complete, and repeats only that request.
    pub(crate) async fn spend(self) {
        let spend = |uploads: &Uploads, id: &UploadId| match uploads.read(id)? {
            Some(mut record) if record.role == Role::Partial => {
                (record.role, record.expires_at_ms) = (Role::Spent, uploads.next_expiry());
                uploads.save(id, &record)?;
                uploads.remove_data(id)
            }
            _ => Ok(()),
        };
        for locked in self.0 {
            // What is left behind here goes when it expires.
            let _ = locked.on_disk(spend).await;
        }
    }
}
