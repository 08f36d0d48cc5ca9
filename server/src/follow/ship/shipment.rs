//! One event on its way to the bucket: its files or its deletion, and then its receipt.
//!
//! It goes in rounds, each of which tries all that is left once. It is given up only on evidence
//! that the fault is its own: it has failed for long, the bucket has taken another write
//! meanwhile, and it still fails.

use std::io;
use std::path::PathBuf;
use std::sync::Arc;
use std::time::SystemTime;

use forebay_engine::{EventKind, Follower, Receipt, StorePath};
use futures_util::{StreamExt, stream};
use parking_lot::Mutex;
use tokio::sync::Semaphore;

use super::local::{OnDisk, open_local};
use super::outage::OutageWatch;
use super::outcomes::Outcomes;
use crate::follow::mirror::{
    FileCopy, History, MIN_PART, MarkedReceipt, Mirror, Progress, Reason, Unshipped, Version,
    any_fold_together, refused_paths,
};
use crate::follow::retry::Streak;
use crate::follow::s3::Error;
use crate::follow::subscription::Subscription;

/// The files that are on their way at once: of one event, and of each size class in all.
pub(super) const FILES_AT_ONCE: usize = 32;
/// The rounds that must still fail once the bucket is known to work.
const LAST_ROUNDS: usize = 2;

/// What all shipments share.
pub(crate) struct Carrier {
    pub(crate) subscription: Arc<Subscription>,
    pub(crate) mirror: Mirror,
    pub(crate) outcomes: Mutex<Outcomes>,
    pub(super) outage: OutageWatch,
    /// For receipts, deletions and files that go whole. Large files cannot hold those up.
    pub(super) small_slots: Semaphore,
    pub(super) large_slots: Semaphore,
    /// `state/ship-uploads`.
    pub(super) notes: PathBuf,
    /// The last event that was in the journal at the start.
    pub(super) last_inherited: u64,
}

/// A file of the event that has yet to be shipped, deleted or marked.
struct PendingFile {
    index: usize,
    progress: Progress,
}

pub(super) struct Shipment<'a> {
    carrier: &'a Carrier,
    event: &'a Receipt,
    version: Version,
    /// When it was set aside, if this is a replay.
    set_aside_at: Option<SystemTime>,
    /// Whether a store may take two of its paths for one. Its files then go one at a time.
    has_twins: bool,
    left: Vec<PendingFile>,
    /// The marks of the files that are not in `left`.
    unshipped: Vec<Unshipped>,
    /// Whether the bucket has found fault with all that is left. Otherwise another try may work.
    pub(super) is_refused: bool,
    pub(super) last_failure: String,
}

impl<'a> Shipment<'a> {
    pub(super) fn new(carrier: &'a Carrier, event: &'a Receipt) -> Self {
        let pending = |index| PendingFile {
            index,
            progress: Progress::new(carrier.notes.join(format!("{}.{index}", event.seq()))),
        };
        // Expiry makes room on this disk, and leaves the bucket alone.
        let indices = (0..event.files().len()).filter(|_| !event.is_expiry());
        Self {
            carrier,
            event,
            version: Version::of(event),
            set_aside_at: None,
            has_twins: any_fold_together(event.files()),
            left: indices.map(pending).collect(),
            unshipped: Vec::new(),
            is_refused: false,
            last_failure: String::new(),
        }
    }

    /// Takes up a shipment that was set aside.
    pub(super) fn resume(mut self, letter: &MarkedReceipt) -> Self {
        let (files, refused) = (self.event.files(), refused_paths(&letter.unshipped));
        self.left
            .retain(|file| refused.contains(files[file.index].path()));
        self.unshipped = letter.unshipped.clone();
        self.unshipped.retain(|mark| mark.reason != Reason::Refused);
        self.set_aside_at = letter.set_aside_time();
        self
    }

    fn path(&self, file: &PendingFile) -> &'a StorePath {
        self.event.files()[file.index].path()
    }

    /// The files that are left are marked as `refused`.
    pub(super) fn marked_receipt(&self) -> MarkedReceipt {
        let refuse = |file| Unshipped::new(self.path(file), Reason::Refused);
        let refused = self.left.iter().map(refuse);
        let marks = self.unshipped.iter().cloned().chain(refused);
        MarkedReceipt::new(self.event, marks.collect())
    }

    /// Goes on until all is shipped. False if the event is to be set aside instead.
    pub(super) async fn run(&mut self) -> bool {
        let outage = &self.carrier.outage;
        let (mut streak, mut progress, mut writes) = (Streak::default(), 0, 0);
        let mut is_retry = false;
        while !self.round(is_retry).await {
            if std::mem::replace(&mut progress, self.progress()) < progress {
                streak = Streak::default();
            }
            let others_pass = std::mem::replace(&mut writes, outage.writes()) < writes;
            // With no other traffic, the event's own receipt is what shows that the bucket works.
            if streak.add_failure()
                && (others_pass || (!self.left.is_empty() && self.put_receipt().await))
            {
                let mut last = Streak::default();
                for _ in 0..LAST_ROUNDS {
                    last.pause().await;
                    if self.round(false).await {
                        return true;
                    }
                }
                if self.progress() <= progress && (self.left.is_empty() || self.put_marks().await) {
                    return false;
                }
            }
            outage.pause(&mut streak).await;
            is_retry = true;
        }
        true
    }

    /// Writes the receipt that names the refused files. True also if the bucket fails it while it
    /// takes other writes, since the receipt is then set aside with the files.
    async fn put_marks(&mut self) -> bool {
        let (outage, mut streak) = (&self.carrier.outage, Streak::default());
        let mut writes = outage.writes();
        while !self.put_receipt().await {
            if streak.add_failure() {
                return writes < outage.writes();
            }
            writes = outage.writes();
            streak.pause().await;
        }
        true
    }

    /// Grows with each file and each part that arrives.
    fn progress(&self) -> usize {
        const PER_FILE: usize = 1 << 16;
        let parts: usize = self.left.iter().map(|file| file.progress.most_parts).sum();
        (self.event.files().len() - self.left.len()) * PER_FILE + parts
    }

    /// Tries all that is left once. True if nothing is left then.
    pub(super) async fn round(&mut self, is_retry: bool) -> bool {
        let (files, outage) = (std::mem::take(&mut self.left), &self.carrier.outage);
        if is_retry && files.is_empty() {
            outage.take_turn().await;
        }
        let this = &*self;
        let attempt = |mut file: PendingFile| async move {
            if is_retry {
                outage.take_turn().await;
            }
            let result = this.attempt(&mut file).await;
            (file, result.inspect_err(|_| outage.note_failure()))
        };
        let at_once = if self.has_twins { 1 } else { FILES_AT_ONCE };
        let attempts = stream::iter(files).map(attempt).buffer_unordered(at_once);
        let mut results: Vec<_> = attempts.collect().await;
        results.sort_by_key(|(file, _)| file.index);
        self.is_refused = true;
        for (file, result) in results {
            match result {
                Ok(mark) => self.unshipped.extend(mark),
                Err(error) => {
                    self.is_refused &= error.is_refusal();
                    self.note_failure(format!("cannot ship {:?}: {error}", self.path(&file)));
                    self.left.push(file);
                }
            }
        }
        self.left.is_empty() && self.put_receipt().await
    }

    fn note_failure(&mut self, what: String) {
        self.carrier.subscription.note_failure(&what);
        self.last_failure = what;
    }

    async fn put_receipt(&mut self) -> bool {
        let Carrier { mirror, outage, .. } = self.carrier;
        let _slot = self.carrier.small_slots.acquire().await;
        // Boxed, since a thousand shipments may be waiting, and only those with a slot need the room.
        let Err(error) = Box::pin(mirror.put_receipt(&self.marked_receipt())).await else {
            outage.note_write();
            return true;
        };
        outage.note_failure();
        if self.left.is_empty() {
            self.is_refused = error.is_refusal();
        }
        let id = self.event.id();
        self.note_failure(format!("cannot ship the receipt {id}: {error}"));
        false
    }

    /// Gives the file's mark, if it is not at its own key.
    async fn attempt(&self, file: &mut PendingFile) -> Result<Option<Unshipped>, Error> {
        let (carrier, mirror, path) = (self.carrier, &self.carrier.mirror, self.path(file));
        if self.event.event() == EventKind::Deleted {
            let _slot = carrier.small_slots.acquire().await;
            return Box::pin(mirror.delete(&self.version, path))
                .await
                .map(|()| None);
        }
        // With a spool, a deletion that is held up on its way could take the file's only copy.
        if mirror.is_spool
            && let Some(time) = mirror.unanswered.deletion_time_left(path)
            && matches!(self.open(path).await?, OnDisk::File(_))
        {
            tokio::time::sleep(time).await;
        }
        let _slot = match self.event.files()[file.index].size() > MIN_PART {
            true => carrier.large_slots.acquire().await,
            false => carrier.small_slots.acquire().await,
        };
        Box::pin(self.ship_file(file)).await
    }

    async fn ship_file(&self, file: &mut PendingFile) -> Result<Option<Unshipped>, Error> {
        let (carrier, mirror, version) = (self.carrier, &self.carrier.mirror, &self.version);
        let (entry, path) = (&self.event.files()[file.index], self.path(file));
        let mark = match self.open(path).await? {
            OnDisk::File(local) if local.size == entry.size() => {
                let mut copy = FileCopy {
                    mirror,
                    version,
                    entry,
                    local: &local,
                    history: self.history(),
                    progress: &mut file.progress,
                    is_sent: false,
                };
                let mark = copy.run().await?;
                if copy.is_sent {
                    carrier.outage.note_write();
                    if mirror.is_spool {
                        carrier
                            .outcomes
                            .lock()
                            .note_sent(version.seq, file.index, local.stamp);
                    }
                    return Ok(mark);
                }
                mark
            }
            OnDisk::Superseded => Some(Unshipped::new(path, Reason::Superseded)),
            // An earlier run may have shipped it before it was freed, moved or changed.
            found => match (mirror.find_own(version, path).await?, found) {
                (Some((_, mark)), _) => mark,
                (None, OnDisk::File(_)) => Some(Unshipped::new(path, Reason::Changed)),
                (None, _) => Some(Unshipped::new(path, Reason::Missing)),
            },
        };
        let is_left_out = mark.as_ref().is_some_and(|mark| mark.key.is_none());
        if is_left_out && self.set_aside_at.is_none() {
            mirror.pass_over(version, entry).await?;
        }
        if entry.size() > MIN_PART {
            // If this fails, the shipper's search for abandoned uploads tries again.
            let _ = Box::pin(file.progress.abort(&mirror.bucket)).await;
        }
        Ok(mark)
    }

    fn history(&self) -> History {
        match self.event.seq() > self.carrier.last_inherited {
            _ if self.set_aside_at.is_some() || self.has_twins => History::Unknown,
            true => History::Fresh,
            false => History::Inherited,
        }
    }

    async fn open(&self, path: &StorePath) -> io::Result<OnDisk> {
        let (seq, path, set_aside_at) = (self.event.seq(), path.clone(), self.set_aside_at);
        let open = move |follower: &Follower| open_local(follower, seq, &path, set_aside_at);
        self.carrier.subscription.ask(open).await
    }
}
