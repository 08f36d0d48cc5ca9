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
    pub(super) requests: Vec<Submission>,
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
        let mut done = Vec::with_capacity(group.requests.len());
        let mut left = Leftovers::default();
        for mut request in group.requests {
            match request.change.place(&mut tree) {
                Ok(()) => done.push(request),
                Err(error) => {
                    let id = &request.change.receipt.id;
                    tracing::error!("cannot put request {id} in place: {error}");
                    left.failed.push((request, error));
                }
            }
        }
        // Without a journal in the file system, the folders' syncs cannot wait for the checkpoint.
        let syncs_now = self.durability == Durability::Unjournalled;
        let mut synced = Ok(());
        if syncs_now {
            let folders = done.iter().flat_map(|done| done.change.changed_folders());
            let folders = BTreeSet::from_iter(folders);
            synced = tree.sync(folders, &self.layout.root, &mut left.lost_sync);
        }
        if !syncs_now || synced.is_err() {
            let paths = done.iter().flat_map(|request| request.change.paths());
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
