//! A deletion, which is committed as an upload is.

use std::time::Instant;

use crate::api::{Exchange, Outcome};
use crate::store::{CommitError, EventKind, Rule, Staging};
use crate::{Problem, Receipt, StorePath, StoredFile};

pub(crate) async fn delete(
    exchange: &mut Exchange<'_>,
    path: StorePath,
) -> Result<Outcome, Problem> {
    let request = exchange.request;
    let context = &request.context;
    context.check_running()?;
    let store = context
        .shared
        .store
        .as_ref()
        .ok_or_else(|| CommitError::Missing(path.clone()))?;
    let (turn, shared) = (request.queue_for(&path, request.began), &context.shared);
    let mut staging = Staging::new(store, &context.io, request.id());
    staging.set_precondition(request.precondition());
    if let Some(folder) = shared.live.folder_of(&path) {
        staging.prune_below(folder);
    }
    let receipt = Receipt {
        meta: request.checked(&request.meta)?,
        ..Receipt::draft(
            EventKind::Deleted,
            request.stamp.clone(),
            vec![StoredFile::at(path)],
        )
    };
    let began = Instant::now();
    // Its file may be in a request that no worker has read yet.
    shared
        .precedence
        .wait_for_earlier(&request.head, request.began, true)
        .await;
    let committed = staging.commit(receipt, vec![Rule::Delete], turn).await;
    let committed = committed.map_err(|refusal| refusal.error)?;
    exchange.commit_time = Some(began.elapsed());
    Ok(Outcome::committed(committed))
}
