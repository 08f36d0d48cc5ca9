//! The second half of a commit: a group's renames and replies.
//!
//! A rename is most of what a small upload costs the committer. So a thread of its own does those
//! of one group while the committer checks and syncs the next. More threads would gain nothing,
//! since Linux makes one rename between folders at a time on each file system.

use std::collections::BTreeSet;
use std::io;
use std::sync::Arc;
use std::thread::JoinHandle;

use crossbeam_channel::{Receiver, Sender, bounded};

use super::group::{Submission, fail};
use crate::io::{bare, duplicate};
use crate::store::StorePath;
use crate::store::durability::Durability;
use crate::store::journal::published::PublishedEnd;
use crate::store::journal::segments::Position;
use crate::store::layout::Layout;
use crate::store::path::tree::Tree;

/// Requests whose lines are committed.
pub(super) struct CommittedGroup {
    pub(super) submissions: Vec<Submission>,
    /// The end of their lines, if every request before them has had its last word.
    pub(super) end: Option<Position>,
}

/// What is left of a group for the committer.
#[derive(Default)]
pub(super) struct Leftovers {
    /// These must be taken back before they are answered.
    pub(super) failed: Vec<(Submission, io::Error)>,
    /// Whether the sync of a folder failed.
    pub(super) lost_sync: bool,
    /// The paths whose folders are left for the checkpoint to sync.
    pub(super) unsynced: Vec<StorePath>,
}

/// Does the work, on its own thread or on the committer's.
pub(super) struct Renamer {
    pub(super) layout: Arc<Layout>,
    pub(super) published: Arc<PublishedEnd>,
    pub(super) durability: Durability,
}

impl Renamer {
    pub(super) fn place(&self, group: CommittedGroup) -> Leftovers {
        let mut tree = Tree::new(&self.layout.files);
        let (mut done, mut left) = (
            Vec::with_capacity(group.submissions.len()),
            Leftovers::default(),
        );
        for mut submission in group.submissions {
            match submission.change.place(&mut tree) {
                Ok(()) => done.push(submission),
                Err(error) => {
                    let id = &submission.change.receipt.id;
                    tracing::error!("cannot put request {id} in place: {error}");
                    left.failed.push((submission, error));
                }
            }
        }
        let synced = self.sync_renames(&done, &mut tree, &mut left.lost_sync);
        if self.durability != Durability::Unjournalled || synced.is_err() {
            let paths = done.iter().flat_map(|submission| submission.change.paths());
            left.unsynced = paths.cloned().collect();
        }
        if let Some(end) = group.end.filter(|_| left.failed.is_empty()) {
            self.published.advance(end);
        }
        if let Err(error) = &synced {
            tracing::error!("cannot sync the folders of committed requests: {error}");
        }
        // Replies sent together wake a worker once.
        for Submission { change, reply } in done {
            let committed = change.committed();
            match &synced {
                Ok(()) => drop(reply.send(Ok(committed))),
                // The request stands, but must not be acknowledged.
                Err(error) => fail(reply, duplicate(bare(error))),
            }
        }
        left
    }

    /// Syncs the folders that `submissions` have changed, where that cannot wait for the checkpoint.
    fn sync_renames(
        &self,
        submissions: &[Submission],
        tree: &mut Tree<'_>,
        lost: &mut bool,
    ) -> io::Result<()> {
        if self.durability != Durability::Unjournalled {
            return Ok(());
        }
        let folders = submissions
            .iter()
            .flat_map(|submission| submission.change.changed_folders());
        tree.sync(folders.collect::<BTreeSet<_>>(), &self.layout.root, lost)
    }

    pub(super) fn spawn(self) -> io::Result<RenamerThread> {
        let ((groups, inbox), (outbox, results)) = (bounded(1), bounded(1));
        let run = move || {
            let _ = inbox
                .iter()
                .try_for_each(|group| outbox.send(self.place(group)));
        };
        let thread = std::thread::Builder::new().name("forebay-place".into());
        Ok(RenamerThread {
            groups,
            results,
            thread: thread.spawn(run)?,
        })
    }
}

/// Takes one group at a time. Its results end only if it has panicked.
pub(super) struct RenamerThread {
    pub(super) groups: Sender<CommittedGroup>,
    pub(super) results: Receiver<Leftovers>,
    thread: JoinHandle<()>,
}

impl RenamerThread {
    /// Waits until the thread has let go of the store. Its panic becomes the caller's.
    pub(super) fn end(self) {
        drop(self.groups);
        if let Err(panic) = self.thread.join() {
            std::panic::resume_unwind(panic);
        }
    }
}
