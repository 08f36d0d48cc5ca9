//! Copies each event's files to the bucket, and then its receipt.
//!
//! Events run side by side, but one that names a path waits for the whole of the one that named it
//! before. Nothing is ever given up for the store's sake: only a file that is no longer here is.

mod bucket;
mod ledger;
mod note;
mod transfer;

use std::collections::HashMap;
use std::path::{Path, PathBuf};
use std::sync::atomic::{AtomicU64, Ordering::Relaxed};
use std::sync::{Arc, Mutex, MutexGuard, PoisonError};

use anyhow::Context;
use forebay_engine::{EventKind, FileVersion, Receipt, StorePath};
use futures_util::{StreamExt, stream};
use object_store::{Attribute, Attributes, ObjectStore, ObjectStoreExt};
use tokio::sync::{Semaphore, watch};

pub(super) use bucket::{Bucket, call, if_found};
pub(super) use ledger::marked_receipt;
pub(super) use transfer::MAX_OBJECT;

use super::subscription::Subscription;
use crate::observe::exposition::Exposition;
use ledger::{Ledger, Reason, Unshipped};
use note::Note;
use transfer::{Source, Transfers};

/// Files and receipts on their way.
const AT_ONCE: usize = 32;
/// An object's metadata, which names the event that it is from.
const ID: &str = "forebay-id";
const NODE: &str = "forebay-node";
const SEQ: &str = "forebay-seq";

pub(super) struct Shipper {
    pub(super) subscription: Arc<Subscription>,
    pub(super) bucket: Bucket,
    transfers: Transfers,
    notes: PathBuf,
    orphans: Vec<Note>,
    slots: Semaphore,
    /// The last unfinished event of each path. Its channel closes when it is finished.
    last: Mutex<HashMap<StorePath, watch::Receiver<()>>>,
    ledger: Mutex<Ledger>,
    unshipped: [AtomicU64; Reason::NAMES.len()],
}

pub(super) fn lock<T>(mutex: &Mutex<T>) -> MutexGuard<'_, T> {
    mutex.lock().unwrap_or_else(PoisonError::into_inner)
}

impl Shipper {
    pub(super) fn new(
        subscription: Arc<Subscription>,
        bucket: Bucket,
        state: &Path,
    ) -> anyhow::Result<Arc<Self>> {
        let (notes, confirmed) = (
            state.join("ship-uploads"),
            subscription.follower.confirmed(),
        );
        let to_come = confirmed + 1..=confirmed + subscription.follower.lag();
        let orphans = std::fs::create_dir_all(&notes)
            .and_then(|()| Note::orphans(&notes, |seq| to_come.contains(&seq)))
            .context("cannot use state/ship-uploads")?;
        Ok(Arc::new(Self {
            subscription,
            transfers: Transfers::new(bucket.clone()),
            bucket,
            notes,
            orphans,
            slots: Semaphore::new(AT_ONCE),
            last: Mutex::default(),
            ledger: Mutex::new(Ledger::after(confirmed)),
            unshipped: Default::default(),
        }))
    }

    pub(super) async fn run(self: Arc<Self>) {
        for note in &self.orphans {
            let abort = || self.transfers.abort(note);
            self.subscription
                .retry("abort a multipart upload", abort)
                .await;
        }
        self.subscription.run_jobs(|event| self.job(event)).await;
    }

    fn job(self: &Arc<Self>, event: Receipt) -> impl Future<Output = ()> + use<> {
        let (running, own) = watch::channel(());
        let mut last = lock(&self.last);
        let paths = event.files().iter().map(|file| file.path().clone());
        let earlier = paths.filter_map(|path| last.insert(path, own.clone()));
        let earlier: Vec<_> = earlier.filter(|other| !other.same_channel(&own)).collect();
        let shipper = Arc::clone(self);
        async move {
            for mut other in earlier {
                let _ = other.changed().await;
            }
            shipper.ship(&event).await;
            let mut last = lock(&shipper.last);
            for path in event.files().iter().map(|file| file.path()) {
                if last.get(path).is_some_and(|last| last.same_channel(&own)) {
                    last.remove(path);
                }
            }
            drop(running);
        }
    }

    async fn ship(&self, event: &Receipt) {
        let outcomes: Vec<_> = stream::iter(0..event.files().len())
            .map(|index| self.settle_file(event, index))
            .buffered(AT_ONCE)
            .collect()
            .await;
        let unshipped: Vec<_> = outcomes.into_iter().flatten().collect();
        let receipt = marked_receipt(event, &unshipped);
        let put = || async {
            let json = Attributes::from_iter([(Attribute::ContentType, "application/json")]);
            let key = self.bucket.receipt_key(event)?;
            let put = self
                .bucket
                .store
                .put_opts(&key, receipt.clone().into(), json.into());
            call(receipt.len() as u64, put).await
        };
        let _slot = self.slots.acquire().await;
        self.subscription.retry("ship a receipt", put).await;
        lock(&self.ledger).record(event.seq(), unshipped);
    }

    async fn settle_file(&self, event: &Receipt, index: usize) -> Option<Unshipped> {
        // It is kept between attempts, so an outage sees only so many of them.
        let _slot = self.slots.acquire().await;
        let path = event.files()[index].path().clone();
        if event.event() == EventKind::Deleted {
            let delete = || self.delete(event, &path);
            self.subscription.retry("ship a deletion", delete).await;
            return None;
        }
        let copy = || self.copy(event, index);
        let reason = self.subscription.retry("ship a file", copy).await?;
        self.unshipped[reason as usize].fetch_add(1, Relaxed);
        if reason != Reason::Superseded {
            let (id, how) = (event.id(), Reason::NAMES[reason as usize]);
            tracing::warn!("ship: {path:?} of {id} is {how}, and is not shipped");
        }
        Some(Unshipped { path, reason })
    }

    /// Returns why not, if the file cannot be shipped now or ever.
    async fn copy(&self, event: &Receipt, index: usize) -> anyhow::Result<Option<Reason>> {
        let (seq, file) = (event.seq(), &event.files()[index]);
        let (key, path) = (self.bucket.file_key(file.path())?, file.path().clone());
        let note = Note::of(&self.notes, seq, index);
        let reason = match self
            .subscription
            .ask(move |follower| follower.open(seq, &path))
            .await?
        {
            FileVersion::Current(bytes) if bytes.metadata()?.len() == file.size() => {
                let labels = [
                    (ID, event.id()),
                    (NODE, event.node()),
                    (SEQ, &seq.to_string()),
                ];
                let labels = labels.map(|(name, text)| (label(name), text.to_owned()));
                let source = Source {
                    file: Arc::new(bytes),
                    size: file.size(),
                    request: event.id(),
                    attributes: Attributes::from_iter(labels),
                };
                return self
                    .transfers
                    .copy(&source, &key, &note)
                    .await
                    .map(|()| None);
            }
            FileVersion::Current(_) => Some(Reason::Changed),
            FileVersion::Superseded => Some(Reason::Superseded),
            // An earlier run may have shipped it before it was moved.
            _ => {
                let found = self.bucket.head(&key).await?;
                let id = found.as_ref().and_then(|found| read_label(found, ID));
                (id != Some(event.id())).then_some(Reason::Missing)
            }
        };
        self.transfers.abort(&note).await.map(|()| reason)
    }

    async fn delete(&self, event: &Receipt, path: &StorePath) -> anyhow::Result<()> {
        let (key, wanted) = (self.bucket.file_key(path)?, path.clone());
        // A deletion that is repeated must spare this node's later file, which may be freed by now.
        if self
            .subscription
            .ask(move |follower| follower.pending(&wanted))
            .await?
            == Some(EventKind::Stored)
            && let Some(found) = self.bucket.head(&key).await?
            && read_label(&found, NODE) == Some(event.node())
            && read_label(&found, SEQ).and_then(|seq| seq.parse().ok()) > Some(event.seq())
        {
            return Ok(());
        }
        if_found(0, self.bucket.store.delete(&key)).await.map(drop)
    }

    /// Waits until `event` is shipped for good, and returns the files that were not, or `None` if
    /// its receipt is no longer in the bucket to say. Failures count against `asker`.
    pub(super) async fn outcome(
        &self,
        event: &Receipt,
        asker: &Subscription,
    ) -> Option<Vec<Unshipped>> {
        self.subscription.passed(event.seq()).await;
        if let Some(known) = lock(&self.ledger).recall(event.seq()) {
            return Some(known);
        }
        let fetch = || async {
            let key = self.bucket.receipt_key(event)?;
            let _slot = self.slots.acquire().await;
            if_found(1 << 20, async {
                self.bucket.store.get(&key).await?.bytes().await
            })
            .await
        };
        ledger::read_marks(&asker.retry("read a shipped receipt", fetch).await?)
    }

    pub(super) fn write_metrics(&self, out: &mut Exposition) {
        out.counter(
            "shipped_bytes_total",
            "Bytes of files that the object store has taken.",
            self.transfers.bytes_sent.load(Relaxed),
        );
        let counts = Reason::NAMES.iter().zip(&self.unshipped);
        out.family(
            "unshipped_files_total",
            "counter",
            "Files that were gone before they could be shipped, by reason.",
            counts.map(|(name, count)| (format!(r#"{{reason="{name}"}}"#), count.load(Relaxed))),
        );
    }
}

fn label(name: &'static str) -> Attribute {
    Attribute::Metadata(name.into())
}

fn read_label<'a>(found: &'a object_store::GetResult, name: &'static str) -> Option<&'a str> {
    found.attributes.get(&label(name)).map(AsRef::as_ref)
}
