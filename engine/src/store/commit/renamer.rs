//! The second half of a commit: a group's renames and replies.
//!
//! A rename is most of what a small upload costs the committer. So a thread of its own does those
//! of one group while the committer checks and syncs the next. More threads would gain nothing,
//! since Linux makes one rename between folders at a time on each file system.

use std::io;
use std::sync::Arc;
use std::sync::mpsc::{Receiver, Sender, channel};
use std::thread::JoinHandle;

use super::group::{Submission, fail};
use crate::io::{bare, duplicate};
use crate::store::journal::checkpoint::UnsyncedFolders;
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
    /// The folders that are left for the checkpoint to sync.
    pub(super) unsynced: UnsyncedFolders,
}

/// Does the work, on its own thread or on the committer's.
pub(super) struct Renamer {
    pub(super) layout: Arc<Layout>,
    pub(super) published: Arc<PublishedEnd>,
}

impl Renamer {
    pub(super) fn place(&self, group: CommittedGroup) -> Leftovers {
        let Layout { files, names, .. } = &*self.layout;
        let mut tree = Tree::changing(files, names);
        let mut done = Vec::with_capacity(group.requests.len());
        let mut left = Leftovers::default();
        for mut request in group.requests {
            match request.change.place(&mut tree, names) {
                Ok(()) => done.push(request),
                Err(error) => {
                    let id = &request.change.receipt.id;
                    tracing::error!("cannot put request {id} in place: {error}");
                    left.failed.push((request, error));
                }
            }
        }
        // Where names can tear, the folders' syncs cannot wait for the checkpoint.
        let mut synced = tree.changes.sync();
        left.lost_sync = synced.is_err();
        if names.are_guarded() {
            synced = synced.and_then(|()| files.secure_name());
        }
        if names.are_guarded() && synced.is_ok() {
            done.iter().for_each(|done| done.change.drop_staged());
        } else {
            let paths = done.iter().flat_map(|request| request.change.paths());
            paths.for_each(|path| left.unsynced.note(path));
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
        // crossbeam's would yield the core several times before each wait.
        let ((groups, inbox), (outbox, results)) = (channel(), channel());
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
