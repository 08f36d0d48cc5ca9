//! A request's files before its commit, and its hand-over to the committer.

use std::io;
use std::rc::Rc;
use std::sync::Arc;
use std::time::Instant;

use tokio::sync::oneshot;

use super::commit::change::Change;
use super::commit::committer::Message;
use super::commit::expected::Expected;
use super::commit::group::{Refusal, Submission, VerdictSender};
use super::durability::Durability;
use super::staged::{StagedFile, remove_staged, staged_name};
use super::{Arrival, Committed, Precondition, Receipt, Rule, Store, StorePath, Turn};
use crate::io::{Area, Dir, Identity, Io, Lane, PinnedArea, Writer};

/// Owns a request's staged files, and removes them unless they are committed.
pub(crate) struct Staging {
    store: Arc<Store>,
    io: Rc<Io>,
    id: String,
    area: Arc<PinnedArea>,
    files: usize,
    /// Whether a resumable upload has a note with this request's id.
    is_noted: bool,
    prunes_below: Option<usize>,
    precondition: Option<Precondition>,
    expected: Option<Expected>,
}

impl Staging {
    pub(crate) fn new(store: &Arc<Store>, io: &Rc<Io>, id: &str) -> Self {
        Self {
            store: Arc::clone(store),
            io: Rc::clone(io),
            id: id.to_owned(),
            area: PinnedArea::new(&store.layout.staging),
            files: 0,
            is_noted: false,
            prunes_below: None,
            precondition: None,
            expected: None,
        }
    }

    /// Starts the request's next file.
    pub(crate) fn create(&mut self) -> Writer {
        let name = staged_name(&self.id, self.files);
        self.files += 1;
        Writer::create(&self.io, &self.area, name)
    }

    /// The request's only file, if that exists and is still the request's.
    pub(crate) fn only_file(&self, len: u64) -> Option<StagedFile> {
        let dir = self.area.dir().filter(|_| self.files == 1)?;
        let name = staged_name(&self.id, 0);
        Some(StagedFile { dir, name, len })
    }

    /// Says that only the disk stands between the request and its commit.
    pub(crate) fn expect_commit(&mut self) {
        self.expected = Some(self.store.expected.add());
    }

    /// Says that a resumable upload's note will be held against the journal's word on this request.
    pub(crate) fn set_noted(&mut self) {
        self.is_noted = true;
    }

    /// Has a deletion remove the folders that it empties, below `folder` or else the top.
    pub(crate) fn prune_below(&mut self, folder: Option<&StorePath>) {
        self.prunes_below = Some(folder.map_or(0, |folder| folder.as_str().len()));
    }

    pub(crate) fn set_precondition(&mut self, precondition: Option<Precondition>) {
        self.precondition = precondition;
    }

    /// Makes the synced file `identity`, which is `name` in `from`, the request's next one, by a
    /// second name.
    pub(crate) async fn adopt(
        &mut self,
        from: &Arc<Area>,
        name: &str,
        identity: Identity,
    ) -> io::Result<()> {
        let (from, area) = (Arc::clone(from), Arc::clone(&self.area));
        let (name, staged) = (name.to_owned(), staged_name(&self.id, self.files));
        self.files += 1;
        let link = move || {
            let (from, linked) = (from.open()?, |dir: &Dir| dir.identity_at(&staged));
            match area.add(|dir| from.link(&name, dir, &staged).and_then(|()| linked(dir)))? {
                found if found == identity => Ok(()),
                _ => Err(from.replaced(&name)),
            }
        };
        self.io.blocking(Lane::Create, link).await?;
        // There the committer counts on each file's own sync for its staged name.
        if self.store.durability == Durability::Unjournalled {
            let staging = Arc::clone(&self.store.layout.staging);
            self.io
                .blocking(Lane::Write, move || staging.sync())
                .await?;
        }
        Ok(())
    }

    /// Removes the latest file, whose index the next one then takes.
    pub(crate) async fn remove_last(&mut self) -> io::Result<()> {
        let name = staged_name(&self.id, self.files - 1);
        if let Some(dir) = self.area.dir() {
            self.io
                .blocking(Lane::Write, move || dir.remove(name))
                .await?;
        }
        self.files -= 1;
        if self.files == 0 {
            self.area.release();
        }
        Ok(())
    }

    /// The job that removes all files.
    fn removal(&self) -> impl FnOnce() + Send + use<> {
        let (area, id, files) = (Arc::clone(&self.area), self.id.clone(), self.files);
        move || {
            if let Some(dir) = area.dir() {
                remove_staged(&dir, &id, files);
            }
        }
    }

    /// Removes all files. Freeing a large one takes a while, so another thread does it.
    pub(crate) async fn clear(&mut self) {
        self.expected = None;
        if self.files > 0 {
            let removal = self.removal();
            let remove = move || {
                removal();
                Ok(())
            };
            // A link whose request was cut off may not have been made yet.
            let _ = self.io.blocking(Lane::Create, || Ok(())).await;
            let _ = self.io.blocking(Lane::Write, remove).await;
            self.files = 0;
        }
    }

    /// Commits `receipt`, whose files must all be finished. `rules` has one entry for
    /// each. `turn` is the place in line that the request took when it ended, if it could.
    /// Files that were not placed stay until [`clear`](Self::clear).
    pub(crate) async fn commit(
        &mut self,
        receipt: Receipt,
        mut rules: Vec<Rule>,
        turn: Option<Turn>,
    ) -> Result<Committed, Refusal> {
        if self.store.is_spool && rules == [Rule::Delete] {
            rules[0] = Rule::DeleteIfPresent;
        }
        let named = receipt
            .files
            .iter()
            .zip(&rules)
            .filter(|(_, rule)| !rule.renames());
        let named: Vec<_> = named.map(|(file, _)| file.path.clone()).collect();
        let turn = turn.filter(|turn| turn.paths() == named).or_else(|| {
            let now = Instant::now();
            let arrival = Arrival {
                began: now,
                ended: now,
            };
            (!named.is_empty()).then(|| self.store.queue_for(named, arrival))
        });
        let overrides = matches!(rules[..], [rule] if rule.overrides());
        let (reply, verdict) = oneshot::channel();
        let send = |is_overtaken: bool| self.send(receipt, rules, is_overtaken && overrides, reply);
        let files = match &turn {
            Some(turn) => turn.pass(send).await,
            None => send(false),
        };
        let closed = |_| {
            Err(Refusal {
                error: io::Error::other("the store is closed").into(),
                receipt: None,
            })
        };
        let verdict = verdict.await.unwrap_or_else(closed);
        match (&verdict, turn) {
            (Ok(_), Some(turn)) => turn.note_change(overrides),
            (Err(refusal), _) if refusal.receipt.is_some() => self.files += files,
            _ => {}
        }
        verdict
    }

    /// Hands the request to the committer, and says how many staged files went with it. From then
    /// on only the committer can know whether they are still needed.
    fn send(
        &mut self,
        mut receipt: Receipt,
        mut rules: Vec<Rule>,
        is_overtaken: bool,
        reply: VerdictSender,
    ) -> usize {
        // A 200 would tell a client that its condition had held.
        let precondition = self.precondition.take().map(|own| {
            Box::new(Precondition {
                is_overtaken,
                ..own
            })
        });
        let is_superseded = is_overtaken && precondition.is_none();
        let mut files = 0;
        if is_superseded {
            receipt.supersede();
            rules.clear();
        } else {
            files = std::mem::take(&mut self.files);
        }
        let mut change = Change::new(receipt, rules, self.area.dir());
        change.undecided = self.is_noted.then(|| self.store.undecided.add(&self.id));
        (change.prunes_below, change.is_superseded) = (self.prunes_below, is_superseded);
        change.precondition = precondition;
        self.expected = None;
        let submission = Box::new(Submission { change, reply });
        let _ = self.store.commits.send(Message::Commit(submission));
        files
    }
}

impl Drop for Staging {
    fn drop(&mut self) {
        if self.files > 0 {
            self.io.in_background(Lane::Create, self.removal());
        }
    }
}
