//! Copies each event's files to the bucket, and then its receipt.
//!
//! Events run side by side, but one that names a path waits for the whole of the one that named it
//! before. An outage is waited out. What fails while the bucket takes other writes is set aside.

mod letter;
mod local;
mod order;
mod outage;
pub(crate) mod outcomes;
mod shipment;

use std::collections::HashSet;
use std::path::Path;
use std::sync::Arc;
use std::sync::atomic::{AtomicU64, Ordering::Relaxed};
use std::time::SystemTime;

use forebay_engine::{EventKind, Receipt, StorePath};
use futures_util::{StreamExt, stream};
use parking_lot::Mutex;

pub(crate) use super::mirror::copy::Mirror;
pub(crate) use super::mirror::metadata::{Stamp, Standing, Version};
pub(crate) use super::mirror::transfer::MAX_OBJECT;
pub(crate) use letter::Letter;
pub(crate) use local::{OnDisk, open_local};
pub(crate) use outage::Streak;
pub(crate) use outcomes::{Reason, Unshipped, marked_receipt};

use super::dead_letters::{DeadLetters, Tray, letter_name, letter_seq};
use super::mirror::progress::Note;
use super::mirror::transfer::Resumption;
use super::mirror::unanswered::Doubts;
use super::s3::{Bucket, Error};
use super::subscription::{Subscription, WINDOW, json};
use crate::blocking::blocking;
use crate::observe::exposition::Exposition;
use order::Order;
use outage::Pacing;
use outcomes::Ledger;
use shipment::{Carrier, Shipment};

const RECHECKS_AT_ONCE: usize = 8;

pub(crate) struct Shipper {
    carrier: Carrier,
    pub(crate) dead_letters: Arc<DeadLetters>,
    order: Arc<Order>,
    /// The last event that the process before this one may have been shipping, and this one's start.
    in_doubt: (u64, SystemTime),
    ledger: Mutex<Ledger>,
    unshipped: [AtomicU64; Reason::NAMES.len()],
}

/// What came of a replay.
pub(crate) enum Replayed {
    Shipped,
    Refused,
    /// It failed, but another try may work.
    Failed,
}

impl Shipper {
    pub(crate) fn new(
        subscription: Arc<Subscription>,
        bucket: Bucket,
        is_spool: bool,
        state: &Path,
    ) -> Arc<Self> {
        let (confirmed, lag) = (
            subscription.follower.confirmed(),
            subscription.follower.lag(),
        );
        let doubts = Arc::new(Doubts::open(state));
        let (dead_letters, mirror) = (
            DeadLetters::open(state, "ship"),
            Mirror::new(bucket, Arc::clone(&doubts), is_spool),
        );
        let letters = dead_letters
            .read_all()
            .filter_map(|json| serde_json::from_slice(&json).ok());
        letters.for_each(|letter| note_deletions(&mirror, &letter));
        subscription.save_first(move || doubts.save());
        Arc::new(Self {
            carrier: Carrier {
                subscription,
                mirror,
                pacing: Pacing::default(),
                notes: state.join("ship-uploads").into(),
                last_inherited: confirmed + lag,
            },
            dead_letters: Arc::new(dead_letters),
            order: Arc::default(),
            in_doubt: (confirmed + lag.min(4 * WINDOW as u64), SystemTime::now()),
            ledger: Mutex::new(Ledger::after(confirmed)),
            unshipped: Default::default(),
        })
    }

    pub(crate) fn subscription(&self) -> &Subscription {
        &self.carrier.subscription
    }

    pub(crate) fn mirror(&self) -> &Mirror {
        &self.carrier.mirror
    }

    pub(crate) async fn run(self: Arc<Self>) {
        let job = |event: Receipt| {
            let (shipper, mut turn) = (Arc::clone(&self), self.order.join(paths(&event)));
            async move {
                turn.wait().await;
                shipper.ship(event).await;
                drop(turn);
            }
        };
        self.subscription().run_jobs(job).await;
    }

    async fn ship(&self, event: Receipt) {
        let (doubts, (last_in_doubt, started)) = (&self.mirror().doubts, self.in_doubt);
        for file in event
            .files()
            .iter()
            .filter(|_| event.seq() <= last_in_doubt && !event.is_expiry())
        {
            doubts.inherit(file.path(), event.event() == EventKind::Deleted, started);
        }
        let mut shipment = Shipment::new(&self.carrier, &event);
        // If it cannot be set aside, as on a full disk, shipping it is the only way on.
        while !shipment.run().await && !self.set_aside(&event, &mut shipment).await {}
        let marks = shipment.marks();
        for Unshipped {
            path, reason, key, ..
        } in &marks
        {
            self.unshipped[*reason as usize].fetch_add(1, Relaxed);
            let (id, how) = (event.id(), Reason::NAMES[*reason as usize]);
            if let Some(key) = key {
                tracing::warn!(
                    "ship: {path:?} of {id} has a {how}, and is at {:?}",
                    key.as_str()
                );
            } else if matches!(reason, Reason::Missing | Reason::Changed) {
                tracing::warn!("ship: {path:?} of {id} is {how}, and is not shipped");
            }
        }
        let mut ledger = self.ledger.lock();
        let is_spool = self.mirror().is_spool;
        for (index, stamp) in shipment.sent.into_iter().filter(|_| is_spool) {
            ledger.note_sent(event.seq(), index, stamp);
        }
        ledger.record(event.seq(), marks);
    }

    async fn set_aside(&self, event: &Receipt, shipment: &mut Shipment<'_>) -> bool {
        let (letter, name) = (
            Letter::new(event.clone(), shipment.marks()),
            letter_name(event),
        );
        let tray = if shipment.is_refused() {
            Tray::Refused
        } else {
            Tray::Replay
        };
        let kept = self
            .dead_letters
            .set_aside(tray, name.clone(), json(&letter).into());
        if let Err(error) = kept.await {
            self.subscription()
                .note_failure(format_args!("cannot set an event aside: {error}"));
            return false;
        }
        note_deletions(self.mirror(), &letter);
        if tray == Tray::Refused {
            shipment.abort_uploads().await;
        }
        let cause = &shipment.last_failure;
        let advice = match tray {
            Tray::Refused => "move it to state/ship-replay/ to have it tried again",
            Tray::Replay => "it is tried again from time to time",
        };
        let folder = self.dead_letters.folder_name(tray);
        tracing::error!(
            "ship: {cause}; the event is set aside as state/{folder}/{name}, and {advice}"
        );
        true
    }

    /// Tries once more what is left of an event that was set aside.
    pub(crate) async fn replay(&self, letter: &Letter) -> Replayed {
        let mut turn = self.order.join(paths(&letter.event));
        turn.wait().await;
        let shipment = Shipment::new(&self.carrier, &letter.event);
        let mut shipment = shipment.resume(letter.unshipped.clone(), letter.time());
        match shipment.round(true).await {
            true => Replayed::Shipped,
            false if shipment.is_refused() => Replayed::Refused,
            false => Replayed::Failed,
        }
    }

    /// Repeats the deletions that a late write may have undone, and frees idle memory.
    pub(crate) async fn tidy(&self) {
        let mirror = self.mirror();
        mirror.bucket.release_idle_memory();
        mirror.folders.forget_old();
        let recheck = |(path, version): (StorePath, Version)| async move {
            let mut turn = self.order.join(vec![path.clone()]);
            turn.wait().await;
            if let Err(error) = mirror.delete_again(&version, &path).await {
                self.subscription()
                    .note_failure(format_args!("cannot look at {path:?} again: {error}"));
            }
        };
        stream::iter(mirror.doubts.take_due())
            .for_each_concurrent(RECHECKS_AT_ONCE, recheck)
            .await;
    }

    /// Aborts the multipart uploads of events that are neither being shipped nor to be replayed.
    pub(crate) async fn abort_orphans(&self) -> Result<(), Error> {
        let (folder, follower) = (
            self.carrier.notes.clone(),
            Arc::clone(&self.subscription().follower),
        );
        // In this order, since an event's letter is written before the cursor passes it.
        let confirmed = follower.confirmed();
        let replays = self.dead_letters.replays().await?;
        let replayed: HashSet<u64> = replays.iter().filter_map(|name| letter_seq(name)).collect();
        let is_to_come = move |seq| {
            replayed.contains(&seq)
                || (seq > confirmed && seq <= follower.lag() + follower.confirmed())
        };
        for note in blocking(move || Note::orphans(&folder, is_to_come)).await? {
            Resumption::new(note).abort(&self.mirror().bucket).await?;
        }
        Ok(())
    }

    /// The stamp of a file that this process has sent. It is given once.
    pub(crate) fn take_sent(&self, seq: u64, index: usize) -> Option<Stamp> {
        self.ledger.lock().take_sent(seq, index)
    }

    /// The files of a shipped event that are not in the bucket, if that is remembered.
    pub(crate) fn recall(&self, seq: u64) -> Option<Vec<Unshipped>> {
        self.ledger.lock().recall(seq)
    }

    /// Waits until `event` is shipped for good, and returns the files that were not, or `None` if
    /// nothing is left to say. Failures count against `asker`.
    pub(crate) async fn outcome(
        &self,
        event: &Receipt,
        asker: &Subscription,
    ) -> Option<Vec<Unshipped>> {
        self.subscription().passed(event.seq()).await;
        if let Some(known) = self.recall(event.seq()) {
            return Some(known);
        }
        if let Some(letter) = self.dead_letters.find(letter_name(event)).await {
            return outcomes::read_marks(&letter);
        }
        let (bucket, mut streak) = (&self.mirror().bucket, Streak::default());
        loop {
            match bucket.read_small(&bucket.receipt_key(event.id())).await {
                Ok(receipt) => return outcomes::read_marks(&receipt?),
                // The credentials may only write, or the receipt has gone to an archive.
                Err(error) if error.is_refusal() && streak.add_failure() => return None,
                Err(error) => {
                    asker.note_failure(format_args!("cannot read a shipped receipt: {error}"))
                }
            }
            streak.pause().await;
        }
    }

    pub(crate) fn write_metrics(&self, out: &mut Exposition) {
        out.counter(
            "shipped_bytes_total",
            "Bytes of files that the object store has taken.",
            self.mirror().bytes_sent.load(Relaxed),
        );
        let counts = Reason::NAMES.iter().zip(&self.unshipped);
        out.counters(
            "unshipped_files_total",
            "Files that were not shipped to their own keys, by reason.",
            "reason",
            counts.map(|(name, count)| (*name, count.load(Relaxed))),
        );
        out.gauge(
            "ship_refused_events",
            "Events that are set aside in state/ship-refused and state/ship-replay.",
            self.dead_letters.count(Tray::Refused) + self.dead_letters.count(Tray::Replay),
        );
    }
}

fn paths(event: &Receipt) -> Vec<StorePath> {
    event
        .files()
        .iter()
        .map(|file| file.path().clone())
        .collect()
}

/// A file stays deleted for this node's clients, though the bucket has kept it.
fn note_deletions(mirror: &Mirror, letter: &Letter) {
    if letter.event.event() == EventKind::Deleted {
        let version = Version::of(&letter.event);
        for mark in &letter.unshipped {
            mirror.doubts.note_outcome(&mark.path, &version, false);
        }
    }
}
