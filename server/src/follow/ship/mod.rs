//! Copies each event's files to the bucket, and then its receipt.
//!
//! Events run side by side, but one that names a path waits for the whole of the one that named it
//! before. An outage is waited out. What fails while the bucket takes other writes is set aside.

mod local;
mod order;
mod outage;
mod outcomes;
mod shipment;

use std::collections::HashSet;
use std::path::Path;
use std::sync::Arc;
use std::sync::atomic::{AtomicU64, Ordering::Relaxed};
use std::time::{Duration, SystemTime};

use bytes::Bytes;
use forebay_engine::{EventKind, Receipt, Server, StorePath, StoredFile};
use futures_util::{StreamExt, stream};
use parking_lot::Mutex;
use strum::VariantNames;
use tokio::sync::Semaphore;

pub(super) use local::{OnDisk, open_local};

use super::dead_letters::{DeadLetters, Replayed, Tray, UPKEEP_INTERVAL, letter_name};
use super::mirror::{
    MarkedReceipt, Mirror, Progress, Reason, RequestKind, Unanswered, Unshipped, Version,
};
use super::retry::Streak;
use super::s3::{Bucket, Error};
use super::state::{json, names_in};
use super::subscription::{Subscription, WINDOW};
use crate::blocking::blocking;
use crate::observe::exposition::Exposition;
use order::Order;
use outcomes::Outcomes;
use shipment::{Carrier, FILES_AT_ONCE, Shipment};

/// Replays, and also second looks at deleted paths.
const CHORES_AT_ONCE: usize = 8;
const ABORT_INTERVAL: Duration = Duration::from_secs(30);

pub(super) struct Shipper {
    pub(super) carrier: Carrier,
    dead_letters: DeadLetters,
    order: Arc<Order>,
    /// The last event that the process before this one may have been shipping.
    last_in_doubt: u64,
    started: SystemTime,
    unshipped: [AtomicU64; Reason::VARIANTS.len()],
}

impl Shipper {
    /// Blocks.
    pub(super) fn new(
        server: &Server,
        bucket: Bucket,
        is_spool: bool,
        state: &Path,
    ) -> anyhow::Result<Arc<Self>> {
        let mut subscription = Subscription::new(server, "ship")?;
        let (confirmed, lag) = (
            subscription.follower.confirmed(),
            subscription.follower.lag(),
        );
        let unanswered = Arc::new(Unanswered::open(state));
        let mirror = Mirror::new(bucket, Arc::clone(&unanswered), is_spool);
        subscription.save_state = Box::new(move || unanswered.save());
        let shipper = Self {
            carrier: Carrier {
                subscription: Arc::new(subscription),
                mirror,
                outcomes: Mutex::new(Outcomes::after(confirmed)),
                outage: Default::default(),
                small_slots: Semaphore::new(FILES_AT_ONCE),
                large_slots: Semaphore::new(FILES_AT_ONCE),
                notes: state.join("ship-uploads"),
                last_inherited: confirmed + lag,
            },
            dead_letters: DeadLetters::open(state, "ship"),
            order: Arc::default(),
            last_in_doubt: confirmed + lag.min(4 * WINDOW as u64),
            started: SystemTime::now(),
            unshipped: Default::default(),
        };
        let letters = shipper.dead_letters.read_all();
        for letter in letters.filter_map(|json| MarkedReceipt::parse(&json)) {
            shipper.keep_deleted(&letter);
        }
        Ok(Arc::new(shipper))
    }

    pub(super) fn subscription(&self) -> &Arc<Subscription> {
        &self.carrier.subscription
    }

    pub(super) fn mirror(&self) -> &Mirror {
        &self.carrier.mirror
    }

    pub(super) async fn run(self: Arc<Self>) {
        let job = |event: Receipt| {
            let (shipper, turn) = (Arc::clone(&self), self.order.join(paths(&event)));
            async move {
                let _turn = turn.wait().await;
                shipper.ship(&event).await;
            }
        };
        self.subscription().run_jobs(job).await;
    }

    async fn ship(&self, event: &Receipt) {
        if event.seq() <= self.last_in_doubt && !event.is_expiry() {
            let kind = match event.event() {
                EventKind::Deleted => RequestKind::Deletion,
                _ => RequestKind::Write,
            };
            let unanswered = &self.mirror().unanswered;
            paths(event).for_each(|path| unanswered.note_sent(kind, path, self.started, true));
        }
        let mut shipment = Shipment::new(&self.carrier, event);
        // If it cannot be set aside, as on a full disk, shipping it is the only way on.
        while !shipment.run().await && !self.set_aside(event, &shipment).await {}
        let marks = shipment.marked_receipt().unshipped;
        for mark in &marks {
            self.unshipped[mark.reason as usize].fetch_add(1, Relaxed);
            let (path, id) = (&mark.path, event.id());
            let how = Reason::VARIANTS[mark.reason as usize];
            if let Some(key) = mark.key.as_ref().map(|key| key.as_str()) {
                tracing::warn!("ship: {path:?} of {id} has a {how}, and is at {key:?}");
            } else if matches!(mark.reason, Reason::Missing | Reason::Changed) {
                tracing::warn!("ship: {path:?} of {id} is {how}, and is not shipped");
            }
        }
        self.carrier.outcomes.lock().record(event.seq(), marks);
    }

    async fn set_aside(&self, event: &Receipt, shipment: &Shipment<'_>) -> bool {
        let mut letter = shipment.marked_receipt();
        letter.set_aside_at = Some(humantime::format_rfc3339_nanos(SystemTime::now()).to_string());
        let (tray, advice) = match shipment.is_refused {
            true => (
                Tray::Refused,
                "move it to state/ship-replay/ to have it tried again",
            ),
            false => (Tray::Replay, "it is tried again from time to time"),
        };
        let (name, body) = (letter_name(event), json(&letter).into());
        if let Err(error) = self.dead_letters.set_aside(tray, &name, body).await {
            self.subscription()
                .note_failure(format_args!("cannot set an event aside: {error}"));
            return false;
        }
        self.keep_deleted(&letter);
        let (cause, folder) = (&shipment.last_failure, tray.name("ship"));
        tracing::error!(
            "ship: {cause}; the event is set aside as state/{folder}/{name}, and {advice}"
        );
        true
    }

    /// A file whose deletion is set aside stays deleted for this node's clients.
    fn keep_deleted(&self, letter: &MarkedReceipt) {
        if letter.event.event() == EventKind::Deleted {
            let (unanswered, version) = (&self.mirror().unanswered, Version::of(&letter.event));
            for mark in &letter.unshipped {
                unanswered.note_deletion(&mark.path, &version, false);
            }
        }
    }

    /// Does for ever what no event brings: replays, which end with `on_replayed`, and cleaning up.
    pub(super) async fn keep_up<F: Future>(&self, on_replayed: impl Fn(MarkedReceipt) -> F) {
        let (subscription, on_replayed) = (self.subscription(), &on_replayed);
        let replay = |letter| self.replay(letter, on_replayed);
        let replays = self
            .dead_letters
            .replay_for_ever(subscription, CHORES_AT_ONCE, replay);
        let rechecks = async {
            loop {
                self.mirror().bucket.release_idle_memory();
                let due = stream::iter(self.mirror().unanswered.take_due());
                due.for_each_concurrent(CHORES_AT_ONCE, |due| self.delete_again(due))
                    .await;
                tokio::time::sleep(UPKEEP_INTERVAL.get()).await;
            }
        };
        let aborts = async {
            loop {
                if let Err(error) = self.abort_abandoned().await {
                    subscription
                        .note_failure(format_args!("cannot abort a multipart upload: {error}"));
                }
                tokio::time::sleep(ABORT_INTERVAL).await;
            }
        };
        tokio::join!(replays, rechecks, aborts);
    }

    /// Tries once more what is left of an event that was set aside.
    async fn replay<F: Future>(
        &self,
        letter: Bytes,
        on_replayed: impl Fn(MarkedReceipt) -> F,
    ) -> Replayed {
        let letter = MarkedReceipt::parse(&letter);
        let Some(letter) = letter.filter(|letter| letter.set_aside_time().is_some()) else {
            return Replayed::unreadable();
        };
        // The event's own job is not done with it, or will come to it again.
        if !self.subscription().has_job_ended(letter.event.seq()) {
            return Replayed::Failed;
        }
        let turn = self.order.join(paths(&letter.event)).wait().await;
        let mut shipment = Shipment::new(&self.carrier, &letter.event).resume(&letter);
        match shipment.round(true).await {
            true => drop(turn),
            false if shipment.is_refused => {
                return Replayed::Refused("the bucket still refuses it".into());
            }
            false => return Replayed::Failed,
        }
        on_replayed(letter).await;
        Replayed::Taken
    }

    /// Repeats a deletion that a late write may have undone.
    async fn delete_again(&self, (path, version): (StorePath, Version)) {
        let _turn = self.order.join([&path].into_iter()).wait().await;
        if let Err(error) = self.mirror().delete_again(&version, &path).await {
            self.subscription()
                .note_failure(format_args!("cannot look at {path:?} again: {error}"));
        }
    }

    /// Aborts the multipart uploads of events that are neither being shipped nor to be replayed.
    async fn abort_abandoned(&self) -> Result<(), Error> {
        let seq_of = |name: &String| name.split(['.', '-']).next()?.parse::<u64>().ok();
        let (folder, follower) = (self.carrier.notes.clone(), &self.subscription().follower);
        // In this order: an event's note is written first, then any letter, and then the cursor passes it.
        let notes = blocking(move || names_in(&folder)).await?;
        let to_come = follower.confirmed() + 1..=follower.lag() + follower.confirmed();
        let replays = self.dead_letters.list(Tray::Replay).await?;
        let replays: HashSet<_> = replays.iter().filter_map(seq_of).collect();
        for name in notes {
            if seq_of(&name).is_some_and(|seq| !to_come.contains(&seq) && !replays.contains(&seq)) {
                let mut progress = Progress::new(self.carrier.notes.join(name));
                progress.abort(&self.mirror().bucket).await?;
            }
        }
        Ok(())
    }

    /// Waits until `event` is shipped for good, and returns its marks, or `None` if nothing is left
    /// to tell them. Failures count against `asker`.
    pub(super) async fn outcome(
        &self,
        event: &Receipt,
        asker: &Subscription,
    ) -> Option<Vec<Unshipped>> {
        self.subscription().passed(event.seq()).await;
        if let Some(known) = self.carrier.outcomes.lock().recall(event.seq()) {
            return Some(known);
        }
        for tray in [Tray::Refused, Tray::Replay] {
            if let Ok(letter) = self.dead_letters.read(tray, &letter_name(event)).await {
                return Some(MarkedReceipt::parse(&letter)?.unshipped);
            }
        }
        let (key, mut streak) = (self.mirror().receipt_key(event.id()), Streak::default());
        loop {
            match self.mirror().bucket.read_json(&key).await {
                Ok(receipt) => return Some(MarkedReceipt::parse(&receipt?)?.unshipped),
                // The credentials may only write, or the receipt has gone to an archive.
                Err(error) if error.is_refusal() && streak.add_failure() => return None,
                Err(error) => {
                    asker.note_failure(format_args!("cannot read a shipped receipt: {error}"))
                }
            }
            streak.pause().await;
        }
    }

    pub(super) fn write_metrics(&self, out: &mut Exposition) {
        out.counter(
            "shipped_bytes_total",
            "Bytes of files that the object store has taken.",
            self.mirror().bytes_sent.load(Relaxed),
        );
        let counts = Reason::VARIANTS.iter().zip(&self.unshipped);
        out.labelled(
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

fn paths(event: &Receipt) -> impl Iterator<Item = &StorePath> {
    event.files().iter().map(StoredFile::path)
}
