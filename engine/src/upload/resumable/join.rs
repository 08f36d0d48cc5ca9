//! Makes one upload out of finished pieces.

use std::collections::{BTreeMap, BTreeSet};
use std::pin::pin;
use std::sync::Arc;

use super::locked::{LockedUpload, uploads_of};
use super::session::{Session, check_size};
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

/// The id of a concatenation, which follows from its request, so that a repeat of that finds the
/// same upload and makes no second file.
fn id_of(
    request: &Request,
    record: &UploadRecord,
    pieces: &[UploadId],
) -> Result<UploadId, Problem> {
    let mut seed = serde_json::to_vec(&(pieces, &record.folder, &record.fields))?;
    for pair in &request.distinctions {
        serde_json::to_writer(&mut seed, pair)?;
    }
    Ok(UploadId::derived(uploads_of(request)?.node(), &seed))
}

/// The upload that `record` describes, with the bytes of `pieces`.
pub(crate) async fn join<'r>(
    request: &'r Request,
    mut record: UploadRecord,
    pieces: &[UploadId],
) -> Result<(Session<'r>, HeldPieces<'r>), Problem> {
    let locked = LockedUpload::take(request, id_of(request, &record, pieces)?).await?;
    if let Some(record) = locked.load().await? {
        let held = HeldPieces::hold(request, pieces).await?;
        return Ok((Session::of(locked, record, true), held));
    }
    check_repeats(pieces)?;
    // The pieces are looked at first, since asking for a lock would end a running append.
    measure(&locked, &record, pieces).await?;
    let held = HeldPieces::hold(request, pieces).await?;
    let lengths = measure(&locked, &record, pieces).await?;
    let total = lengths.iter().copied().fold(0, u64::saturating_add);
    check_size(request, total)?;
    request.context.check_space(total).await?;
    (record.offset, record.length) = (total, Some(total));
    let mut session = Session::of(locked, record, true);
    let joined = async {
        (request.bounded(pin!(copy(&session.locked, pieces, &lengths)))).await?;
        session.save().await
    };
    if let Err(problem) = joined.await {
        let _ = session.locked.remove().await;
        return Err(problem);
    }
    Ok((session, held))
}

async fn copy(to: &LockedUpload<'_>, pieces: &[UploadId], lengths: &[u64]) -> Result<(), Problem> {
    if lengths.iter().all(|&length| length == 0) {
        return Ok(());
    }
    let (target, mut at) = (Arc::new(to.on_disk(Uploads::create_data).await?), 0);
    for (piece, &length) in pieces.iter().zip(lengths) {
        for offset in (0..length).step_by(STEP as usize) {
            let (piece, target) = (piece.clone(), Arc::clone(&target));
            let range = offset..length.min(offset + STEP);
            let copy = move |uploads: &Uploads, _: &_| {
                uploads.copy_data(&piece, range, &target, at + offset)
            };
            to.on_disk(copy).await?;
        }
        at += length;
    }
    to.on_disk(move |uploads, id| uploads.sync_data(id, target.identity()?, None, 0))
        .await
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
pub(crate) struct HeldPieces<'r>(Vec<LockedUpload<'r>>);

impl<'r> HeldPieces<'r> {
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
