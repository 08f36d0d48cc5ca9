//! Requests on their way through the committer, and how those that wait together form a group.
//!
//! No two requests in a group touch the same path, so one can fail without the others.

use std::collections::VecDeque;
use std::io;

use tokio::sync::oneshot;

use super::change::{Placement, ReservedPaths};
use crate::io::Dir;
use crate::store::path::tree::Tree;
use crate::store::{CommitError, Committed, Receipt};

pub(super) const MAX_GROUP: usize = 256;

pub(crate) struct Job {
    pub(crate) placement: Placement,
    pub(crate) reply: Reply,
}

pub(crate) type Reply = oneshot::Sender<Result<Committed, Refusal>>;

pub(crate) struct Refusal {
    pub(crate) error: CommitError,
    /// The receipt, unless the committer still needs it. With it, the staged files go back to
    /// the request, which must remove them.
    pub(crate) receipt: Option<Box<Receipt>>,
}

/// Answers a request whose staged files are the committer's to remove.
pub(super) fn fail(reply: Reply, error: io::Error) {
    let _ = reply.send(Err(Refusal {
        error: error.into(),
        receipt: None,
    }));
}

/// Takes the next group from `queue`, refusing requests that cannot be placed and leaving
/// those that have to wait for this group, or for the paths that are `reserved` already.
pub(super) fn next_group(
    queue: &mut VecDeque<Job>,
    mut reserved: ReservedPaths,
    staging: Option<&Dir>,
    tree: &mut Tree<'_>,
    label: impl Fn(&mut Placement, &mut Tree<'_>) -> Result<(), CommitError>,
) -> Vec<Job> {
    let (mut group, mut waiting) = (Vec::new(), Vec::new());
    while group.len() < MAX_GROUP
        && let Some(mut job) = queue.pop_front()
    {
        let must_wait = job.placement.must_wait_for(&reserved);
        if !must_wait
            && let Err(error) = check_staging(&job.placement, staging)
                .and_then(|()| job.placement.reserve(tree, &reserved))
                .and_then(|()| label(&mut job.placement, tree))
        {
            refuse(job, error, tree);
            continue;
        }
        if !queue.is_empty() {
            job.placement.paths().for_each(|path| reserved.add(path));
        }
        if must_wait {
            waiting.push(job)
        } else {
            group.push(job)
        }
    }
    waiting
        .into_iter()
        .rev()
        .for_each(|job| queue.push_front(job));
    group
}

/// Recovery looks for a request's files only in the folder that is `staging/`.
fn check_staging(placement: &Placement, staging: Option<&Dir>) -> Result<(), CommitError> {
    let own = placement
        .staging
        .as_deref()
        .map(Dir::identity)
        .transpose()?;
    let current = staging.map(Dir::identity).transpose()?;
    if placement.staged_files() > 0 && (own.is_none() || own != current) {
        let detail = "staging/ was moved, removed or replaced during the upload";
        return Err(io::Error::other(detail).into());
    }
    Ok(())
}

/// Answers a request that has no line in the journal.
pub(super) fn refuse(Job { placement, reply }: Job, error: CommitError, tree: &mut Tree<'_>) {
    if reply.is_closed() {
        return placement.discard(tree);
    }
    placement.release(tree);
    drop(placement.undecided);
    let _ = reply.send(Err(Refusal {
        error,
        receipt: Some(Box::new(placement.receipt)),
    }));
}
