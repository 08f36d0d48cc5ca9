//! The committer: the one thread that writes the journal, and decides what happens in `files/`.
//!
//! The requests of a group share its syncs. While the renamer places one group, the next may be
//! committed, and it keeps off the first one's paths as if both were one. All else waits until the
//! renamer is done: taking back a failure, a checkpoint, and a task.

use std::collections::VecDeque;
use std::io;
use std::sync::Arc;
use std::time::{Duration, Instant};

use crossbeam_channel::{Receiver, RecvTimeoutError, Sender};

use super::change::Change;
use super::expected::Expected;
use super::free_path::ReservedPaths;
use super::group::{MAX_GROUP, Submission, VerdictSender, fail, next_group, refuse};
use super::renamer::{CommittedGroup, Leftovers, Renamer, RenamerThread};
use crate::TimeConstant;
use crate::io::{Dir, bare, defer_to_worker, duplicate};
use crate::store::durability::inodes::StagedInode;
use crate::store::durability::{Durability, is_full};
use crate::store::health::{Health, STUCK};
use crate::store::journal::checkpoint::{self, UnsyncedFolders};
use crate::store::journal::published::PublishedEnd;
use crate::store::journal::segments::{Journal, Position};
use crate::store::layout::Layout;
use crate::store::path::tree::Tree;
use crate::store::uploads::Finishes;
use crate::store::{EventKind, StorePath};

/// A smaller group is placed sooner by this thread than the renamer can be woken.
const MIN_HAND_OVER: usize = if cfg!(test) { 1 } else { 4 };
const MAX_GATHERING: Duration = Duration::from_millis(10);
/// The longest that the renamer's failures go unnoticed. Its successes need no wake-up.
const RENAMER_PATIENCE: Duration = Duration::from_millis(10);
static CHECKPOINT_INTERVAL: TimeConstant =
    TimeConstant::new("checkpoint_interval", Duration::from_secs(2));
/// More changed folders than this bring the checkpoint forward, since commits wait for it.
const MAX_UNSYNCED_FOLDERS: usize = 1024;

pub(crate) enum Message {
    Commit(Box<Submission>),
    Task(Task),
    Close,
}

type Task = Box<dyn FnOnce(&mut Committer) + Send>;

/// Runs `task` on the committer's thread, at a moment when `files/` is just as the published
/// journal says, but for the paths of the lines beyond it. Commits wait for it. Blocks.
pub(crate) fn between_groups<T: Send + 'static>(
    commits: &Sender<Message>,
    task: impl FnOnce(&mut Committer) -> io::Result<T> + Send + 'static,
) -> io::Result<T> {
    let (reply, result) = crossbeam_channel::bounded(1);
    let _ = commits.send(Message::Task(Box::new(move |committer| {
        let _ = reply.send(task(committer));
    })));
    let closed = |_| Err(io::Error::other("the store is closed"));
    result.recv().unwrap_or_else(closed)
}

/// A request that has failed, but that a restart would complete until this is dealt with.
enum Unsettled {
    /// Its line may lie beyond the journal's end.
    Unwritten(Change),
    /// Its line counts, and needs a `reverted` event after it.
    Unplaced(Change),
}

pub(crate) struct Committer {
    layout: Arc<Layout>,
    journal: Journal,
    pub(crate) published: Arc<PublishedEnd>,
    pub(crate) health: Arc<Health>,
    pub(crate) expected: Arc<Expected>,
    pub(crate) finishes: Arc<Finishes>,
    /// Whether lines say when their files were last written, which expiry needs.
    pub(crate) records_times: bool,
    /// How long the last append to the journal took.
    commit_time: Duration,
    durability: Durability,
    files_url: String,
    /// `None` where the host allows no more threads.
    renamer: Option<RenamerThread>,
    /// The paths of the group that the renamer has, if it has one.
    handed_over: Option<Vec<StorePath>>,
    unsettled: Vec<Unsettled>,
    /// The errors for the unsettled requests. They are sent after the first try to take those back.
    failures: Vec<(VerdictSender, io::Error)>,
    unsynced: UnsyncedFolders,
    /// The position that the checkpoint on disk has.
    checkpoint: Option<Position>,
    /// An earlier end of the journal, to which the checkpoint could not move yet.
    held_back: Option<Position>,
    /// After a folder's sync has failed, only a restart can make its renames durable.
    checkpoints_halted: bool,
}

impl Committer {
    pub(crate) fn new(
        layout: Arc<Layout>,
        journal: Journal,
        durability: Durability,
        files_url: String,
    ) -> Self {
        Self {
            layout,
            published: Arc::new(PublishedEnd::new(journal.end())),
            health: Arc::default(),
            expected: Arc::default(),
            finishes: Arc::default(),
            records_times: false,
            commit_time: Duration::ZERO,
            checkpoint: Some(journal.end()),
            journal,
            durability,
            files_url,
            renamer: None,
            handed_over: None,
            unsettled: Vec::new(),
            failures: Vec::new(),
            unsynced: UnsyncedFolders::default(),
            held_back: None,
            checkpoints_halted: false,
        }
    }

    pub(crate) fn run(mut self, inbox: &Receiver<Message>) {
        defer_to_worker();
        self.renamer = self.new_renamer().spawn().ok();
        let (mut queue, mut tasks) = (VecDeque::new(), Vec::new());
        let mut open = true;
        let mut due = Instant::now() + CHECKPOINT_INTERVAL.get();
        while open || !queue.is_empty() {
            let first = match queue.is_empty() {
                true => self.receive(inbox, due),
                false => Err(RecvTimeoutError::Timeout),
            };
            open &= !matches!(first, Err(RecvTimeoutError::Disconnected));
            if matches!(first, Ok(Message::Commit(_))) && self.durability.syncs() {
                self.gather(inbox);
            }
            for message in first.into_iter().chain(inbox.try_iter()) {
                match message {
                    Message::Commit(request) => queue.push_back(*request),
                    Message::Task(task) => tasks.push(task),
                    Message::Close => open = false,
                }
            }
            if !queue.is_empty() {
                self.commit_group(&mut queue);
            }
            for task in tasks.drain(..) {
                self.finish_renaming();
                task(&mut self);
            }
            if Instant::now() >= due || self.unsynced.len() > MAX_UNSYNCED_FOLDERS {
                self.advance_checkpoint();
                let _ = self.layout.keep_modes();
                due = Instant::now() + CHECKPOINT_INTERVAL.get();
            }
        }
        // The checkpoint may have been removed since the last commit.
        self.checkpoint = checkpoint::read(&self.layout).ok().flatten();
        self.advance_checkpoint();
        self.renamer.take().into_iter().for_each(RenamerThread::end);
    }

    /// The next message. While there is none, the renamer's result is dealt with.
    fn receive(
        &mut self,
        inbox: &Receiver<Message>,
        due: Instant,
    ) -> Result<Message, RecvTimeoutError> {
        if self.handed_over.is_some() {
            match inbox.recv_timeout(RENAMER_PATIENCE) {
                Ok(message) => return Ok(message),
                Err(_) => self.finish_renaming(),
            }
        }
        inbox.recv_deadline(due)
    }

    /// Waits for requests that are about to join the group, for at most as long as a commit takes.
    /// One that just misses a group waits for two, since a drive takes few writes while it flushes.
    fn gather(&self, inbox: &Receiver<Message>) {
        if inbox.len() < MAX_GROUP {
            self.expected.wait(self.commit_time.min(MAX_GATHERING));
        }
    }

    pub(crate) fn end(&self) -> Position {
        self.journal.end()
    }

    pub(crate) fn start_segment(&mut self) -> io::Result<()> {
        self.settle()?;
        self.journal.start_segment()?;
        self.publish();
        self.advance_checkpoint();
        Ok(())
    }

    fn commit_group(&mut self, queue: &mut VecDeque<Submission>) {
        if let Some(placed) = (self.renamer.as_ref()).and_then(|own| own.results.try_recv().ok()) {
            self.handed_over = None;
            self.take_result(placed);
            self.answer_failures();
        }
        let layout = Arc::clone(&self.layout);
        let mut tree = Tree::changing(&layout.files, &layout.names);
        let staging = match self.begin_group() {
            Ok(staging) => staging,
            Err(error) => {
                return queue
                    .drain(..)
                    .for_each(|request| refuse(request, duplicate(&error).into(), &mut tree));
            }
        };
        let mut reserved = ReservedPaths::default();
        self.handed_over
            .iter()
            .flatten()
            .for_each(|path| reserved.add(path));
        let (mut inodes, sequence) = (Vec::new(), (self.durability, &*layout.names));
        let label = |change: &mut Change| change.label(sequence, self.records_times, &mut inodes);
        let mut group = next_group(queue, reserved, staging.as_deref(), &mut tree, label);
        // A file that is linked into a folder whose own name is lost would look as if the user had moved it.
        let has_folders = tree.changes.sync();
        // The renames may need the descriptor that the tree holds.
        drop(tree);
        if group.is_empty() {
            return self.finish_renaming();
        }
        let began = Instant::now();
        let written =
            has_folders.and_then(|()| self.write_lines(&mut group, staging.as_deref(), &inodes));
        self.commit_time = began.elapsed();
        self.wait_for_renamer();
        match written {
            Ok(()) => self.place(group),
            Err(error) => {
                tracing::error!("cannot commit to the journal: {error}");
                // Later requests may have files in folders that earlier ones made.
                for Submission { change, reply } in group.into_iter().rev() {
                    self.unsettled.push(Unsettled::Unwritten(change));
                    self.failures.push((reply, duplicate(&error)));
                }
            }
        }
        self.answer_failures();
    }

    /// Fails if nothing can be committed now. Gives the folder that is `staging/`.
    fn begin_group(&mut self) -> io::Result<Option<Arc<Dir>>> {
        if let Err(error) = self.settle() {
            tracing::error!("cannot take back a failed request, so commits are refused: {error}");
            // A full disk keeps its own status.
            return Err(match is_full(&error) {
                true => duplicate(bare(&error)),
                false => io::Error::other(STUCK),
            });
        }
        self.layout.check_address()?;
        self.layout.staging.find()
    }

    /// Appends and syncs the group's lines, which is what commits it.
    fn write_lines(
        &mut self,
        group: &mut [Submission],
        staging: Option<&Dir>,
        inodes: &[StagedInode],
    ) -> io::Result<()> {
        let has_files = !inodes.is_empty();
        let (layout, durability) = (&self.layout, self.durability);
        let secure_staged = |device| match staging.filter(|_| has_files && durability.syncs()) {
            Some(staging) => {
                layout.staging.secure_name()?;
                durability.secure_staged(staging, inodes, device)
            }
            None => Ok(()),
        };
        for Submission { change, .. } in group.iter_mut() {
            let receipt = &mut change.receipt;
            receipt.node.clone_from(&self.layout.node);
            if receipt.event == EventKind::Stored {
                receipt.link_files(&self.files_url);
            }
        }
        self.journal.append(
            group.iter_mut().map(|request| &mut request.change.receipt),
            durability.syncs(),
            secure_staged,
        )
    }

    fn new_renamer(&self) -> Renamer {
        Renamer {
            layout: Arc::clone(&self.layout),
            published: Arc::clone(&self.published),
        }
    }

    /// Puts a committed group in place, or has the idle renamer do it.
    fn place(&mut self, requests: Vec<Submission>) {
        let paths = || requests.iter().flat_map(|request| request.change.paths());
        let end = self.is_settled().then(|| self.journal.end());
        match &self.renamer {
            Some(renamer) if end.is_some() && requests.len() >= MIN_HAND_OVER => {
                self.handed_over = Some(paths().cloned().collect());
                // If the renamer has died, that shows when its result is asked for.
                let _ = renamer.groups.send(CommittedGroup { requests, end });
            }
            _ => self.take_result(self.new_renamer().place(CommittedGroup { requests, end })),
        }
    }

    fn wait_for_renamer(&mut self) {
        if let (Some(_), Some(renamer)) = (self.handed_over.take(), &self.renamer) {
            match renamer.results.recv() {
                Ok(placed) => self.take_result(placed),
                Err(_) => self.renamer.take().into_iter().for_each(RenamerThread::end),
            }
        }
    }

    fn take_result(&mut self, placed: Leftovers) {
        self.checkpoints_halted |= placed.lost_sync;
        self.unsynced.add(placed.unsynced);
        for (Submission { change, reply }, error) in placed.failed {
            self.unsettled.push(Unsettled::Unplaced(change));
            self.failures.push((reply, error));
        }
    }

    /// Afterwards `files/` is as the journal says, unless a failure cannot be taken back.
    fn finish_renaming(&mut self) {
        self.wait_for_renamer();
        self.answer_failures();
    }

    fn answer_failures(&mut self) {
        if !self.failures.is_empty()
            && let Err(error) = self.settle()
        {
            tracing::error!(
                "cannot take back a failed request, so commits are refused for now: {error}"
            );
        }
        self.failures
            .drain(..)
            .for_each(|(reply, error)| fail(reply, error));
    }

    /// Makes sure that failed requests stay failed. Until that succeeds, nothing is committed, and
    /// followers are shown nothing new.
    fn settle(&mut self) -> io::Result<()> {
        if !self.is_settled() {
            let layout = Arc::clone(&self.layout);
            let rolled_back = self.roll_back(&mut Tree::changing(&layout.files, &layout.names));
            self.health.set_stuck(rolled_back.is_err());
            rolled_back?;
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
        self.journal.repair(self.durability.syncs())?;
        let mut reversals = Vec::new();
        for unsettled in &mut self.unsettled {
            if let Unsettled::Unplaced(change) = unsettled {
                change.undo(tree, &self.layout)?;
                change.paths().for_each(|path| self.unsynced.note(path));
                reversals.push(change.receipt.reversal());
            }
        }
        if !reversals.is_empty() {
            self.sync_folders()?;
            self.journal
                .append(reversals.iter_mut(), self.durability.syncs(), |_| Ok(()))?;
        }
        for Unsettled::Unwritten(change) | Unsettled::Unplaced(change) in self.unsettled.drain(..) {
            change.discard(tree);
        }
        Ok(())
    }

    fn sync_folders(&mut self) -> io::Result<()> {
        if self.durability.syncs() {
            return self
                .unsynced
                .sync(&self.layout, &mut self.checkpoints_halted);
        }
        self.unsynced.clear();
        Ok(())
    }

    /// Tries again to settle failed requests, and moves the checkpoint to the journal's end.
    fn advance_checkpoint(&mut self) {
        self.finish_renaming();
        if self.settle().is_err() {
            return;
        }
        // Only a new segment's name would tell the next start which numbers have been given out.
        if self.journal.was_cut() && self.journal.start_segment().is_ok() {
            self.publish();
        }
        if self.checkpoints_halted {
            return self.unsynced.clear();
        }
        if Some(self.journal.end()) != self.checkpoint
            && let Err(error) = self.write_checkpoint()
        {
            tracing::warn!(
                "cannot advance the checkpoint, so the next start will take longer: {error}"
            );
        }
    }

    /// The checkpoint must not pass a line that a resumable upload's record still needs. Under load
    /// the newest lines are always needed, so it then moves to where the journal ended the last time.
    fn write_checkpoint(&mut self) -> io::Result<()> {
        self.sync_folders()?;
        self.layout.restore_labels()?;
        let (end, needed) = (self.journal.end(), self.finishes.first_needed());
        let held_back = *self.held_back.get_or_insert(end);
        if let Some(position) = [end, held_back].into_iter().find(|at| at.seq <= needed) {
            checkpoint::write(&self.layout, position, self.durability.syncs())?;
            (self.checkpoint, self.held_back) = (Some(position), (position != end).then_some(end));
        }
        Ok(())
    }
}
