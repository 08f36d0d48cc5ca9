//! The committer: the one thread that changes the journal and `files/`.
//!
//! Requests that wait together form a group, which shares one sync of staging and one of the
//! journal. No two requests in a group touch the same path, so one can fail without the others.

use std::collections::{BTreeSet, VecDeque};
use std::io;
use std::sync::Arc;
use std::time::{Duration, Instant};

use crossbeam_channel::{Receiver, RecvTimeoutError, Sender};
use tokio::sync::oneshot;

use super::checkpoint::{self, UnsyncedFolders};
use super::journal::{Journal, Position};
use super::layout::Layout;
use super::placing::{Placement, ReservedPaths};
use super::published::PublishedEnd;
use super::tree::Tree;
use super::{CommitError, Committed, EventKind, Receipt};
use crate::io::duplicate;

const MAX_GROUP: usize = 256;
const CHECKPOINT_INTERVAL: Duration = Duration::from_secs(2);
/// More changed folders than this bring the checkpoint forward, since commits wait for it.
const MAX_UNSYNCED_FOLDERS: usize = 1024;

pub(super) enum Message {
    Commit(Box<Job>),
    Task(Task),
    Close,
}

type Task = Box<dyn FnOnce(&mut Committer) + Send>;

/// Runs `task` on the committer's thread, at a moment when `files/` is just as the journal says.
/// Commits wait for it. Blocks.
pub(super) fn between_groups<T: Send + 'static>(
    commits: &Sender<Message>,
    task: impl FnOnce(&mut Committer) -> io::Result<T> + Send + 'static,
) -> io::Result<T> {
    let (reply, result) = crossbeam_channel::bounded(1);
    let _ = commits.send(Message::Task(Box::new(move |committer| {
        let _ = reply.send(if committer.is_settled() {
            task(committer)
        } else {
            Err(io::Error::other("a failed request is still being undone"))
        });
    })));
    let closed = |_| Err(io::Error::other("the store is closed"));
    result.recv().unwrap_or_else(closed)
}

pub(super) struct Job {
    pub(super) placement: Placement,
    pub(super) reply: Reply,
}

type Reply = oneshot::Sender<Result<Committed, Refusal>>;

pub(crate) struct Refusal {
    pub(crate) error: CommitError,
    /// The receipt, unless the committer still needs it. With it, the staged files go back to
    /// the request, which must remove them.
    pub(crate) receipt: Option<Box<Receipt>>,
}

/// A request that has failed, but that a restart would complete until this is dealt with.
enum Unsettled {
    /// Its line may lie beyond the journal's end.
    Unwritten(Placement),
    /// Its line counts, and needs a `reverted` event after it.
    Unplaced(Placement),
}

pub(super) struct Committer {
    layout: Arc<Layout>,
    journal: Journal,
    pub(super) published: Arc<PublishedEnd>,
    sync: bool,
    /// Whether a power cut can leave a renamed file with neither name, which recovery cannot mend.
    renames_are_fragile: bool,
    files_url: String,
    unsettled: Vec<Unsettled>,
    unsynced: UnsyncedFolders,
    checkpoint: Position,
    /// After a folder's sync has failed, only a restart can make its renames durable.
    checkpoints_halted: bool,
}

impl Committer {
    pub(super) fn new(
        layout: Arc<Layout>,
        journal: Journal,
        sync: bool,
        files_url: String,
    ) -> Self {
        let checkpoint = journal.end();
        let unsynced = UnsyncedFolders::default();
        Self {
            renames_are_fragile: sync && layout.lacks_journal,
            layout,
            published: Arc::new(PublishedEnd::new(journal.end())),
            journal,
            sync,
            files_url,
            unsettled: Vec::new(),
            unsynced,
            checkpoint,
            checkpoints_halted: false,
        }
    }

    pub(super) fn run(mut self, inbox: &Receiver<Message>) {
        let (mut queue, mut tasks) = (VecDeque::new(), Vec::new());
        let mut open = true;
        let mut due = Instant::now() + CHECKPOINT_INTERVAL;
        while open || !queue.is_empty() {
            let first = if queue.is_empty() {
                inbox.recv_deadline(due)
            } else {
                Err(RecvTimeoutError::Timeout)
            };
            open &= !matches!(first, Err(RecvTimeoutError::Disconnected));
            for message in first.into_iter().chain(inbox.try_iter()) {
                match message {
                    Message::Commit(job) => queue.push_back(*job),
                    Message::Task(task) => tasks.push(task),
                    Message::Close => open = false,
                }
            }
            if !queue.is_empty() {
                self.commit_group(&mut queue);
            }
            tasks.drain(..).for_each(|task| task(&mut self));
            if Instant::now() >= due || self.unsynced.len() > MAX_UNSYNCED_FOLDERS {
                self.advance_checkpoint();
                due = Instant::now() + CHECKPOINT_INTERVAL;
            }
        }
        self.advance_checkpoint();
    }

    pub(super) fn end(&self) -> Position {
        self.journal.end()
    }

    pub(super) fn start_segment(&mut self) -> io::Result<()> {
        self.journal.start_segment(&self.layout.journal)?;
        self.publish();
        self.advance_checkpoint();
        Ok(())
    }

    fn commit_group(&mut self, queue: &mut VecDeque<Job>) {
        let layout = Arc::clone(&self.layout);
        let mut tree = Tree::new(&layout.files);
        if let Err(error) = self.settle(&mut tree) {
            return queue
                .drain(..)
                .for_each(|job| refuse(job, duplicate(&error).into(), &layout, &mut tree));
        }
        let mut group = self.next_group(queue, &mut tree);
        if group.is_empty() {
            return;
        }
        let mut failed = Vec::new();
        if let Err(error) = self.write_lines(&mut group) {
            tracing::error!("cannot commit to the journal: {error}");
            // Later requests may have files in folders that earlier ones made.
            for Job { placement, reply } in group.into_iter().rev() {
                self.unsettled.push(Unsettled::Unwritten(placement));
                failed.push((reply, duplicate(&error)));
            }
        } else {
            let mut done = Vec::with_capacity(group.len());
            for Job {
                mut placement,
                reply,
            } in group
            {
                placement.paths().for_each(|path| self.unsynced.note(path));
                match placement.place(&mut tree, &layout.staging) {
                    Ok(()) => done.push((reply, placement)),
                    Err(error) => {
                        tracing::error!(
                            "cannot put request {} in place: {error}",
                            placement.receipt.id
                        );
                        self.unsettled.push(Unsettled::Unplaced(placement));
                        failed.push((reply, error));
                    }
                }
            }
            let synced = self.sync_renames(done.iter().map(|(_, placement)| placement), &mut tree);
            self.publish();
            match synced {
                // Replies sent together wake a worker once.
                Ok(()) => done
                    .into_iter()
                    .for_each(|(reply, placement)| drop(reply.send(Ok(placement.committed())))),
                // The requests stand, but must not be acknowledged.
                Err(error) => failed.extend(
                    done.into_iter()
                        .map(|(reply, _)| (reply, duplicate(&error))),
                ),
            }
        }
        if let Err(error) = self.settle(&mut tree) {
            tracing::error!(
                "cannot take back a failed request, so commits are refused for now: {error}"
            );
        }
        for (reply, error) in failed {
            let _ = reply.send(Err(Refusal {
                error: error.into(),
                receipt: None,
            }));
        }
    }

    /// Takes the next group from `queue`, refusing requests that cannot be placed and leaving
    /// those that have to wait for this group.
    fn next_group(&self, queue: &mut VecDeque<Job>, tree: &mut Tree<'_>) -> Vec<Job> {
        let (mut group, mut waiting, mut reserved) =
            (Vec::new(), Vec::new(), ReservedPaths::default());
        while group.len() < MAX_GROUP
            && let Some(mut job) = queue.pop_front()
        {
            let must_wait = job.placement.must_wait_for(&reserved);
            if !must_wait && let Err(error) = job.placement.reserve(tree, &reserved) {
                refuse(job, error, &self.layout, tree);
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

    /// The commit.
    fn write_lines(&mut self, group: &mut [Job]) -> io::Result<()> {
        // Without a journal, ext4 has written a new file's folder as a part of the file's own sync.
        let names_are_durable = !self.sync || self.layout.lacks_journal;
        if !names_are_durable && group.iter().any(|job| job.placement.staged_files() > 0) {
            self.layout.staging.sync()?;
        }
        for Job {
            placement: Placement { receipt, .. },
            ..
        } in group.iter_mut()
        {
            receipt.node.clone_from(&self.layout.node);
            if receipt.event == EventKind::Stored {
                receipt.link_files(&self.files_url);
            }
        }
        self.journal.append(
            &self.layout.journal,
            group.iter_mut().map(|job| &mut job.placement.receipt),
            self.sync,
        )
    }

    /// Syncs the folders that `placements` have changed, where that cannot wait for the checkpoint.
    fn sync_renames<'c>(
        &mut self,
        placements: impl Iterator<Item = &'c Placement>,
        tree: &mut Tree<'_>,
    ) -> io::Result<()> {
        if !self.renames_are_fragile {
            return Ok(());
        }
        let folders: BTreeSet<_> = placements.flat_map(Placement::changed_folders).collect();
        folders
            .into_iter()
            .try_for_each(|folder| tree.sync(folder, &mut self.checkpoints_halted))
    }

    /// Makes sure that failed requests stay failed. Until that succeeds, nothing is committed, and
    /// followers are shown nothing new.
    fn settle(&mut self, tree: &mut Tree<'_>) -> io::Result<()> {
        if !self.is_settled() {
            self.roll_back(tree)?;
            self.publish();
        }
        Ok(())
    }

    fn publish(&self) {
        if self.is_settled() {
            self.published.advance(self.journal.end());
        }
    }

    fn is_settled(&self) -> bool {
        self.unsettled.is_empty() && !self.journal.is_damaged()
    }

    fn roll_back(&mut self, tree: &mut Tree<'_>) -> io::Result<()> {
        self.journal.repair(self.sync)?;
        let mut reversals = Vec::new();
        for unsettled in &mut self.unsettled {
            if let Unsettled::Unplaced(placement) = unsettled {
                placement.undo(tree, &self.layout.staging)?;
                placement.paths().for_each(|path| self.unsynced.note(path));
                reversals.push(placement.receipt.reversal());
            }
        }
        if !reversals.is_empty() {
            self.sync_folders()?;
            self.journal
                .append(&self.layout.journal, reversals.iter_mut(), self.sync)?;
        }
        for Unsettled::Unwritten(placement) | Unsettled::Unplaced(placement) in
            self.unsettled.drain(..)
        {
            placement.discard(tree, &self.layout.staging);
        }
        Ok(())
    }

    fn sync_folders(&mut self) -> io::Result<()> {
        if self.sync {
            return self
                .unsynced
                .sync(&self.layout, &mut self.checkpoints_halted);
        }
        self.unsynced.clear();
        Ok(())
    }

    /// Tries again to settle failed requests, and moves the checkpoint to the journal's end.
    fn advance_checkpoint(&mut self) {
        let layout = Arc::clone(&self.layout);
        if self.settle(&mut Tree::new(&layout.files)).is_err() {
            return;
        }
        if self.checkpoints_halted {
            return self.unsynced.clear();
        }
        let end = self.journal.end();
        if end != self.checkpoint {
            match self
                .sync_folders()
                .and_then(|()| checkpoint::write(&layout, end, self.sync))
            {
                Ok(()) => self.checkpoint = end,
                Err(error) => tracing::warn!(
                    "cannot advance the checkpoint, so the next start will take longer: {error}"
                ),
            }
        }
    }
}

/// Answers a request that has no line in the journal.
fn refuse(Job { placement, reply }: Job, error: CommitError, layout: &Layout, tree: &mut Tree<'_>) {
    if reply.is_closed() {
        return placement.discard(tree, &layout.staging);
    }
    placement.release(tree);
    let _ = reply.send(Err(Refusal {
        error,
        receipt: Some(Box::new(placement.receipt)),
    }));
}
