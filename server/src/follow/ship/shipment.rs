//! One event on its way to the bucket: its files or its deletion, and then its receipt.
//!
//! It goes in rounds, each of which tries all that is left once. It is given up only on evidence
//! that the fault is its own: it has failed for long, the bucket has taken another write
//! meanwhile, and it still fails.

use std::io;
use std::path::Path;
use std::sync::Arc;
use std::time::SystemTime;

use bytes::Bytes;
use forebay_engine::{EventKind, FileInfo, Follower, Receipt, StorePath};
use futures_util::{StreamExt, stream};

use super::local::{OnDisk, open_local};
use super::outage::{Pacing, Streak};
use super::outcomes::{Reason, Unshipped, marked_receipt};
use crate::blocking::blocking;
use crate::follow::mirror::copy::{Copied, LocalFile, Mirror};
use crate::follow::mirror::metadata::{Stamp, Version};
use crate::follow::mirror::names::any_fold_together;
use crate::follow::mirror::progress::Note;
use crate::follow::mirror::transfer::{MIN_PART, Resumption};
use crate::follow::s3::{Error, Expected, Labels, Source};
use crate::follow::subscription::Subscription;

const FILES_AT_ONCE: usize = 32;
/// The rounds that must still fail once the bucket is known to work.
const LAST_ROUNDS: usize = 2;

/// What all shipments use.
pub(crate) struct Carrier {
    pub(crate) subscription: Arc<Subscription>,
    pub(crate) mirror: Mirror,
    pub(crate) pacing: Pacing,
    pub(crate) notes: Box<Path>,
    /// The last event that was in the journal at the start.
    pub(crate) last_inherited: u64,
}

/// A file of the event that has yet to be settled.
struct Item {
    index: usize,
    resumption: Resumption,
    /// Whether the bucket found fault with its last attempt.
    is_refused: bool,
}

#[derive(Default)]
struct Settled {
    /// The file's stamp, if this attempt has sent it.
    sent: Option<Stamp>,
    mark: Option<Unshipped>,
}

pub(crate) struct Shipment<'a> {
    carrier: &'a Carrier,
    event: &'a Receipt,
    version: Version,
    /// When it was set aside, if this is a replay.
    set_aside_at: Option<SystemTime>,
    /// Whether a store may take two of its paths for one. Its files then go one at a time.
    has_twins: bool,
    left: Vec<Item>,
    /// Those that are settled.
    unshipped: Vec<Unshipped>,
    pub(crate) sent: Vec<(usize, Stamp)>,
    /// As the bucket has it.
    receipt: Option<Bytes>,
    is_receipt_refused: bool,
    pub(crate) last_failure: String,
}

impl<'a> Shipment<'a> {
    pub(crate) fn new(carrier: &'a Carrier, event: &'a Receipt) -> Self {
        let item = |index| Item {
            index,
            resumption: Resumption::new(Note::of(&carrier.notes, event.seq(), index)),
            is_refused: false,
        };
        Self {
            carrier,
            event,
            version: Version::of(event),
            set_aside_at: None,
            has_twins: any_fold_together(event.files()),
            // Expiry makes room on this disk, and leaves the bucket alone.
            left: (0..event.files().len())
                .filter(|_| !event.is_expiry())
                .map(item)
                .collect(),
            unshipped: Vec::new(),
            sent: Vec::new(),
            receipt: None,
            is_receipt_refused: false,
            last_failure: String::new(),
        }
    }

    /// Takes up a shipment that was set aside at `time` with these `marks`.
    pub(crate) fn resume(mut self, marks: Vec<Unshipped>, time: SystemTime) -> Self {
        let (refused, settled): (Vec<_>, _) = marks
            .into_iter()
            .partition(|mark| mark.reason == Reason::Refused);
        let refused: std::collections::HashSet<_> =
            refused.into_iter().map(|mark| mark.path).collect();
        let files = self.event.files();
        self.left
            .retain(|item| refused.contains(files[item.index].path()));
        (self.unshipped, self.set_aside_at) = (settled, Some(time));
        self
    }

    /// The files that are not at their own keys, with those that are left as `refused`.
    pub(crate) fn marks(&self) -> Vec<Unshipped> {
        let files = self.event.files();
        let refused = self
            .left
            .iter()
            .map(|item| Unshipped::new(files[item.index].path(), Reason::Refused));
        self.unshipped.iter().cloned().chain(refused).collect()
    }

    /// Whether the bucket has said that it will not have what is left. Otherwise another try may work.
    pub(crate) fn is_refused(&self) -> bool {
        match self.left.is_empty() {
            true => self.is_receipt_refused,
            false => self.left.iter().all(|item| item.is_refused),
        }
    }

    /// Goes on until all is shipped, or else gives false.
    pub(crate) async fn run(&mut self) -> bool {
        let pacing = &self.carrier.pacing;
        let (mut streak, mut progress, mut writes) = (Streak::default(), 0, 0);
        let mut is_retry = false;
        while !self.round(is_retry).await {
            if std::mem::replace(&mut progress, self.progress()) < progress {
                streak = Streak::default();
            }
            let others_pass = std::mem::replace(&mut writes, pacing.writes()) < writes;
            // With no other traffic, its own receipt is what shows that the bucket works.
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
            pacing.pause(&mut streak).await;
            is_retry = true;
        }
        true
    }

    /// Has the bucket's receipt name the refused files. True also if the bucket fails it while it
    /// takes other writes, since then it goes aside with them.
    async fn put_marks(&mut self) -> bool {
        let (pacing, mut streak) = (&self.carrier.pacing, Streak::default());
        let mut writes = pacing.writes();
        while !self.put_receipt().await {
            if streak.add_failure() {
                return writes < pacing.writes();
            }
            writes = pacing.writes();
            streak.pause().await;
        }
        true
    }

    /// Grows with each file and each part that arrives.
    fn progress(&self) -> usize {
        const PER_FILE: usize = 1 << 16;
        let parts: usize = self
            .left
            .iter()
            .map(|item| item.resumption.most_parts)
            .sum();
        (self.event.files().len() - self.left.len()) * PER_FILE + parts
    }

    /// Tries all that is left once. True if nothing is left then.
    pub(crate) async fn round(&mut self, is_retry: bool) -> bool {
        let items = stream::iter(std::mem::take(&mut self.left));
        let this = &*self;
        let attempt = |mut item: Item| async move {
            if is_retry {
                this.carrier.pacing.take_turn().await;
            }
            let result = this.attempt(&mut item).await;
            match &result {
                Ok(Settled { sent: Some(_), .. }) => this.carrier.pacing.note_write(),
                Ok(_) => {}
                Err(_) => this.carrier.pacing.note_failure(),
            }
            (item, result)
        };
        let mut results: Vec<_> = items
            .map(attempt)
            .buffer_unordered(if self.has_twins { 1 } else { FILES_AT_ONCE })
            .collect()
            .await;
        results.sort_by_key(|(item, _)| item.index);
        let had_files = !results.is_empty();
        for (mut item, result) in results {
            let path = self.event.files()[item.index].path().clone();
            match result {
                Ok(Settled { sent, mark }) => {
                    self.sent.extend(sent.map(|stamp| (item.index, stamp)));
                    self.unshipped.extend(mark);
                }
                Err(error) => {
                    item.is_refused = error.is_refusal();
                    self.note_failure(format!("cannot ship {path:?}: {error}"));
                    self.left.push(item);
                }
            }
        }
        if is_retry && !had_files {
            self.carrier.pacing.take_turn().await;
        }
        self.left.is_empty() && self.put_receipt().await
    }

    fn note_failure(&mut self, what: String) {
        self.carrier.subscription.note_failure(&what);
        self.last_failure = what;
    }

    async fn put_receipt(&mut self) -> bool {
        let receipt = marked_receipt(self.event, &self.marks());
        if self.receipt.as_ref() == Some(&receipt) {
            return true;
        }
        let Carrier { mirror, pacing, .. } = self.carrier;
        let (key, source) = (
            mirror.bucket.receipt_key(self.event.id()),
            Source::Bytes(receipt.clone()),
        );
        let labels = Labels {
            content_type: "application/json".into(),
            metadata: vec![("forebay-id", self.event.id().to_owned())],
        };
        let _slot = mirror.slot(0).await;
        self.receipt = None;
        match mirror
            .bucket
            .put(&key, &source, &labels, Expected::Anything)
            .await
        {
            Ok(()) => {
                pacing.note_write();
                self.receipt = Some(receipt);
            }
            Err(error) => {
                pacing.note_failure();
                self.is_receipt_refused = error.is_refusal();
                self.note_failure(format!(
                    "cannot ship the receipt {}: {error}",
                    self.event.id()
                ));
            }
        }
        self.receipt.is_some()
    }

    async fn attempt(&self, item: &mut Item) -> Result<Settled, Error> {
        let (entry, mirror) = (&self.event.files()[item.index], &self.carrier.mirror);
        let path = entry.path();
        if self.event.event() == EventKind::Deleted {
            let _slot = mirror.slot(0).await;
            let deleted = mirror.delete(&self.version, path).await?;
            if deleted != *path {
                mirror.doubts.end_deletion(path, &self.version);
            }
            mirror.doubts.note_outcome(&deleted, &self.version, true);
            return Ok(Settled::default());
        }
        if mirror.fears_deletion(path) && matches!(self.open(path).await?, OnDisk::File(..)) {
            mirror.outwait_deletion(path).await;
        }
        let _slot = mirror.slot(entry.size()).await;
        let mark = match self.open(path).await? {
            OnDisk::File(file, metadata) if metadata.len() == entry.size() => {
                let (stamp, file) = (Stamp::of(&metadata), Arc::new(file));
                let described = Arc::clone(&file);
                let local = LocalFile {
                    entry,
                    file,
                    etag: blocking(move || FileInfo::of(described)).await?.etag,
                    stamp: stamp.clone(),
                    request: self.event.id(),
                    is_fresh: self.set_aside_at.is_none()
                        && !self.has_twins
                        && self.event.seq() > self.carrier.last_inherited,
                };
                let Copied { is_sent, mark } = mirror
                    .copy(&self.version, &local, &mut item.resumption)
                    .await?;
                if is_sent {
                    return Ok(Settled {
                        sent: Some(stamp),
                        mark,
                    });
                }
                mark
            }
            OnDisk::Superseded => Some(Unshipped::new(path, Reason::Superseded)),
            // An earlier run may have shipped it before it was freed, moved or changed.
            found => match (mirror.find_own(&self.version, path).await?, found) {
                (Some((_, mark)), _) => mark,
                (None, OnDisk::File(..)) => Some(Unshipped::new(path, Reason::Changed)),
                (None, _) => Some(Unshipped::new(path, Reason::Missing)),
            },
        };
        let is_left_out = mark.as_ref().is_some_and(|mark| mark.key.is_none());
        if is_left_out && self.set_aside_at.is_none() {
            mirror.pass_over(&self.version, entry).await?;
        }
        if entry.size() > MIN_PART {
            // The note stays for a later try.
            let _ = item.resumption.abort(&mirror.bucket).await;
        }
        Ok(Settled { sent: None, mark })
    }

    async fn open(&self, path: &StorePath) -> io::Result<OnDisk> {
        let (seq, path, set_aside_at) = (self.event.seq(), path.clone(), self.set_aside_at);
        let open = move |follower: &Follower| open_local(follower, seq, &path, set_aside_at);
        self.carrier.subscription.ask(open).await
    }

    /// Has the store drop the parts of files that are given up.
    pub(crate) async fn abort_uploads(&mut self) {
        let (files, bucket) = (self.event.files(), &self.carrier.mirror.bucket);
        for item in &mut self.left {
            if files[item.index].size() > MIN_PART {
                let _ = item.resumption.abort(bucket).await;
            }
        }
    }
}
