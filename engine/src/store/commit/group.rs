//! Requests on their way through the committer, and how those that wait together form a group.
//!
//! No two requests in a group touch the same path, so one can fail without the others.

use std::collections::VecDeque;
use std::io;

use tokio::sync::oneshot;

use super::change::Change;
use super::free_path::ReservedPaths;
use crate::io::Dir;
use crate::store::path::tree::Tree;
use crate::store::{CommitError, Committed, Receipt};

pub(super) const MAX_GROUP: usize = 256;

pub(crate) struct Submission {
    pub(crate) change: Change,
    pub(crate) reply: VerdictSender,
}

pub(crate) type VerdictSender = oneshot::Sender<Result<Committed, Refusal>>;

pub(crate) struct Refusal {
    pub(crate) error: CommitError,
    /// The receipt, unless the committer still needs it.
    pub(crate) receipt: Option<Box<Receipt>>,
}

/// Answers a request whose line was written, or may have been.
pub(super) fn fail(reply: VerdictSender, error: io::Error) {
    let _ = reply.send(Err(Refusal {
        error: error.into(),
        receipt: None,
    }));
}

/// Takes the next group from `queue`, refusing requests that cannot be placed and leaving
/// those that have to wait for this group, or for the paths that are `reserved` already.
pub(super) fn next_group(
    queue: &mut VecDeque<Submission>,
    mut reserved: ReservedPaths,
    staging: Option<&Dir>,
    tree: &mut Tree<'_>,
    mut label: impl FnMut(&mut Change) -> Result<(), CommitError>,
) -> Vec<Submission> {
    let (mut group, mut waiting) = (Vec::new(), Vec::new());
    while group.len() < MAX_GROUP
        && let Some(mut request) = queue.pop_front()
    {
        let must_wait = request.change.must_wait_for(&reserved);
        if !must_wait
            && let Err(error) = check_staging(&request.change, staging)
                .and_then(|()| request.change.reserve(tree, &reserved))
                .and_then(|()| label(&mut request.change))
        {
            refuse(request, error, tree);
            continue;
        }
        if !queue.is_empty() {
            request.change.paths().for_each(|path| reserved.add(path));
        }
        if must_wait {
            waiting.push(request)
        } else {
            group.push(request)
        }
    }
    waiting
        .into_iter()
        .rev()
        .for_each(|request| queue.push_front(request));
    group
}

/// Recovery looks for a request's files only in the folder that is `staging/`.
fn check_staging(change: &Change, staging: Option<&Dir>) -> Result<(), CommitError> {
    let own = change.staging.as_deref().map(Dir::identity).transpose()?;
    let current = staging.map(Dir::identity).transpose()?;
    if change.staged_files() > 0 && (own.is_none() || own != current) {
        let detail = "staging/ was moved, removed or replaced during the upload";
        return Err(io::Error::other(detail).into());
    }
    Ok(())
}

/// Answers a request that has no line in the journal.
pub(super) fn refuse(
    Submission { change, reply }: Submission,
    error: CommitError,
    tree: &mut Tree<'_>,
) {
    change.discard(tree);
    drop(change.finishing);
    let _ = reply.send(Err(Refusal {
        error,
        receipt: Some(Box::new(change.receipt)),
    }));
}
