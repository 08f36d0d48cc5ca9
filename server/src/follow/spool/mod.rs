//! The disk as a spool: frees what is shipped, and knows where a path's file is.
//!
//! A file is freed only when the bucket is known to have it, and as soon as that is so. Nothing is
//! written for that, so a full disk drains.

pub(super) mod pins;
mod proof;
mod remote;

use std::path::Path;
use std::sync::Arc;
use std::sync::atomic::{AtomicU64, Ordering::Relaxed};
use std::time::SystemTime;

use forebay_engine::{EventKind, Follower, Receipt, Server, StorePath};
use futures_util::{StreamExt, stream};
use tokio::runtime::Handle;
use tokio::sync::Semaphore;

pub(crate) use pins::PinGuard;
pub(crate) use remote::{FileLocation, Remote};

use super::mirror::{MarkedReceipt, Stamp, Version, refused_paths};
use super::retry::Streak;
use super::s3::Error;
use super::ship::{OnDisk, Shipper, open_local};
use super::subscription::Subscription;
use crate::observe::exposition::Exposition;
use pins::Pins;

const FREES_AT_ONCE: usize = 32;

pub(crate) struct Spool {
    pub(super) subscription: Arc<Subscription>,
    shipper: Arc<Shipper>,
    pub(crate) remote: Remote,
    slots: Semaphore,
    pub(crate) pins: Pins,
    kept: AtomicU64,
}

impl Spool {
    pub(super) fn new(
        server: &Server,
        shipper: &Arc<Shipper>,
        state: &Path,
    ) -> anyhow::Result<Arc<Self>> {
        let node = std::fs::read_to_string(state.join("node"))
            .map_err(|error| anyhow::anyhow!("cannot read state/node: {error}"))?;
        let subscription = Arc::new(Subscription::new(server, "spool")?);
        Ok(Arc::new(Self {
            remote: Remote {
                subscription: Arc::clone(&subscription),
                shipper: Arc::clone(shipper),
                runtime: Handle::current(),
                node: node.trim().into(),
            },
            subscription,
            shipper: Arc::clone(shipper),
            slots: Semaphore::new(FREES_AT_ONCE),
            pins: Pins::default(),
            kept: AtomicU64::new(0),
        }))
    }

    pub(super) async fn run(self: Arc<Self>) {
        let job = |event| Arc::clone(&self).free_shipped(event);
        self.subscription.run_jobs(job).await;
    }

    async fn free_shipped(self: Arc<Self>, event: Receipt) {
        if event.event() == EventKind::Stored {
            self.shipper.subscription().job_ended(event.seq()).await;
            let marks = self.shipper.carrier.outcomes.lock().recall(event.seq());
            let refused = refused_paths(marks.as_deref().unwrap_or_default());
            self.free_all(&event, None, |path| !refused.contains(path))
                .await;
        }
    }

    pub(super) async fn free_replayed(&self, letter: MarkedReceipt) {
        if letter.event.event() == EventKind::Stored {
            let (refused, time) = (refused_paths(&letter.unshipped), letter.set_aside_time());
            self.free_all(&letter.event, time, |path| refused.contains(path))
                .await;
        }
    }

    /// `set_aside_at` is there for an event that has been replayed.
    async fn free_all(
        &self,
        event: &Receipt,
        set_aside_at: Option<SystemTime>,
        is_wanted: impl Fn(&StorePath) -> bool,
    ) {
        let files = event.files();
        let indices = Vec::from_iter((0..files.len()).filter(|&at| is_wanted(files[at].path())));
        let free = |index| self.free(event, index, set_aside_at);
        stream::iter(indices)
            .for_each_concurrent(FREES_AT_ONCE, free)
            .await;
    }

    /// An outage is waited out. A file that fails for long while the bucket answers stays here.
    async fn free(&self, event: &Receipt, index: usize, set_aside_at: Option<SystemTime>) {
        let (id, path, mirror) = (
            event.id(),
            event.files()[index].path(),
            self.shipper.mirror(),
        );
        let sent = self
            .shipper
            .carrier
            .outcomes
            .lock()
            .take_sent(event.seq(), index);
        let (mut streak, mut bucket_answers) = (Streak::default(), false);
        let reason = loop {
            let error = match self.try_free(event, index, set_aside_at, &sent).await {
                Ok(None) => return,
                Ok(Some(reason)) => break reason.to_owned(),
                Err(error) => error,
            };
            self.subscription
                .note_failure(format_args!("cannot free {path:?}: {error}"));
            // Any other failure is the bucket's, and is likely to pass.
            let is_own = error.is_refusal() || matches!(error, Error::Local(_));
            if bucket_answers && is_own {
                break error.to_string();
            }
            bucket_answers = streak.add_failure()
                && is_own
                && mirror.bucket.look_up(&mirror.receipt_key(id)).await.is_ok();
            if !bucket_answers {
                streak.pause().await;
            }
        };
        self.kept.fetch_add(1, Relaxed);
        tracing::warn!("spool: {path:?} of {id} stays on this disk: {reason}");
    }

    /// Says why the file must stay, if it must. `sent` is its stamp, if this process shipped it.
    async fn try_free(
        &self,
        event: &Receipt,
        index: usize,
        set_aside_at: Option<SystemTime>,
        sent: &Option<Stamp>,
    ) -> Result<Option<&'static str>, Error> {
        let _slot = self.slots.acquire().await;
        let (seq, entry) = (event.seq(), &event.files()[index]);
        let path = entry.path().clone();
        let open = move |follower: &Follower| open_local(follower, seq, &path, set_aside_at);
        // Only the shipper's follower knows of all events after one that it replays.
        let subscription = set_aside_at.map_or(&self.subscription, |_| self.shipper.subscription());
        let OnDisk::File(local) = subscription.ask(open).await? else {
            return Ok(None);
        };
        if sent.as_ref() != Some(&local.stamp) {
            let (mirror, version) = (self.shipper.mirror(), Version::of(event));
            if let Some(reason) = proof::reason_to_keep(mirror, &version, entry, &local).await? {
                return Ok(Some(reason));
            }
        }
        let (path, _unpinned) = (entry.path().clone(), self.pins.exclude(entry.path()).await);
        let free = move |follower: &Follower| match local.is_unchanged()? {
            true => follower.free_file(&path, &local.file).map(|_| None),
            false => Ok(Some("it is being changed")),
        };
        Ok(self.subscription.ask(free).await?)
    }

    pub(super) fn write_metrics(&self, out: &mut Exposition) {
        out.counter(
            "spool_kept_files_total",
            "Files that stay on this disk, since the bucket is not known to have them.",
            self.kept.load(Relaxed),
        );
    }
}
