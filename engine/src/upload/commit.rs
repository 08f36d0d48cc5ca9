//! Hands an upload or a deletion to the committer, in its turn.

use std::time::Instant;

use super::write::parts::Parts;
use crate::api::Exchange;
use crate::store::{Change, CommitError, Committed, EventKind, Finishing, Refusal, Rule, Staging};
use crate::{Problem, Receipt, StorePath, StoredFile};

/// Commits all that `parts` has collected. Its body was read at `ended`.
pub(super) async fn commit_parts(
    parts: &mut Parts<'_, '_>,
    finishing: Option<Finishing>,
    ended: Instant,
) -> Result<Committed, Problem> {
    let (mut receipt, rules) = parts.take_receipt();
    let Some(staging) = &mut parts.files.staging else {
        receipt.event = EventKind::Discarded;
        receipt.link_files(&parts.exchange.request.context.settings().files_url);
        return Ok(Committed {
            receipt,
            replaced: false,
            etag: None,
        });
    };
    let mut change = Change::new(receipt, rules);
    change.finishing = finishing;
    match commit(parts.exchange, staging, change, ended).await {
        Ok(committed) => {
            let is_stored = !committed.receipt.files.is_empty();
            if let Some(publication) = parts.publication.take().filter(|_| is_stored) {
                publication.note_stored();
            }
            Ok(committed)
        }
        Err(Refusal { error, receipt }) => {
            if let Some(receipt) = receipt {
                parts.restore_fields(*receipt);
            }
            Err(error.into())
        }
    }
}

pub(crate) async fn delete(
    exchange: &mut Exchange<'_>,
    path: StorePath,
) -> Result<Committed, Problem> {
    let request = exchange.request;
    let (context, shared) = (&request.context, &request.context.shared);
    context.check_running()?;
    let Some(store) = &shared.store else {
        return Err(CommitError::Missing(path).into());
    };
    let live_folder = shared.live.folder_of(&path);
    let files = vec![StoredFile::at(path)];
    let receipt = Receipt {
        meta: request.checked(&request.meta)?,
        ..Receipt::draft(EventKind::Deleted, request.stamp.clone(), files)
    };
    let rule = match store.is_spool {
        true => Rule::DeleteIfPresent,
        false => Rule::Delete,
    };
    let mut change = Change::new(receipt, vec![rule]);
    change.prunes_below = live_folder.map(|folder| folder.map_or(0, |own| own.as_str().len()));
    let mut staging = Staging::new(store, &context.io, request.id());
    let committed = commit(exchange, &mut staging, change, Instant::now()).await;
    Ok(committed.map_err(|refusal| refusal.error)?)
}

async fn commit(
    exchange: &mut Exchange<'_>,
    staging: &mut Staging,
    mut change: Change,
    ended: Instant,
) -> Result<Committed, Refusal> {
    let (request, order) = (exchange.request, &exchange.request.context.shared.order);
    let overrides = matches!(change.rules[..], [rule] if rule.overrides());
    let is_deletion = change.receipt.event == EventKind::Deleted;
    let files = change.receipt.files.iter().zip(&change.rules);
    let named = files.filter(|(_, rule)| !rule.renames());
    let mut own = exchange.place.take();
    let (mut places, mut is_overtaken) = (Vec::new(), false);
    for (file, _) in named {
        let Some(mut place) = own.take_if(|place| place.is_for(&file.path)) else {
            places.push(order.begin_commit(&file.path));
            continue;
        };
        // The file to delete may be in a request that no worker has read yet.
        is_overtaken = Box::pin(place.wait_for_turn(is_deletion)).await;
        places.push(place);
    }
    drop(own);
    change.precondition = request.precondition().map(Box::new);
    if is_overtaken && overrides {
        change.note_overtaken();
    }
    let committed = staging.commit(change).await?;
    places.iter().for_each(|place| place.note_change(overrides));
    exchange.commit_time = Some(ended.elapsed());
    Ok(committed)
}
