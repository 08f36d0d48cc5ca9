//! The disk as a spool: frees what is shipped, and knows where a path's file is.
//!
//! A file is freed only when the bucket is known to have it, and as soon as that is so. Nothing is
//! written for that, so a full disk drains.

pub(super) mod pins;
mod proof;
mod remote;

use std::collections::HashSet;
use std::sync::Arc;
use std::sync::atomic::{AtomicU64, Ordering::Relaxed};
use std::time::SystemTime;

use forebay_engine::{EventKind, Follower, Receipt, StorePath};
use futures_util::{StreamExt, stream};
use tokio::runtime::Handle;
use tokio::sync::Semaphore;

pub(crate) use pins::PinGuard;
pub(crate) use remote::{FileLocation, Remote};

use super::s3::Error;
use super::ship::{Letter, OnDisk, Reason, Shipper, Stamp, Streak, Unshipped, Version, open_local};
use super::subscription::Subscription;
use crate::observe::exposition::Exposition;
use pins::Pins;

const FREES_AT_ONCE: usize = 32;

pub(crate) struct Spool {
    subscription: Arc<Subscription>,
    shipper: Arc<Shipper>,
    pub(crate) remote: Remote,
    slots: Semaphore,
    pins: Arc<Pins>,
    kept: AtomicU64,
}

/// One file that may be freed.
#[derive(Clone, Copy)]
struct Candidate<'a> {
    event: &'a Receipt,
    index: usize,
    /// When the event was set aside, if it has been replayed.
    set_aside_at: Option<SystemTime>,
}

fn refused(marks: &[Unshipped]) -> HashSet<&StorePath> {
    let refused = marks.iter().filter(|mark| mark.reason == Reason::Refused);
    refused.map(|mark| &mark.path).collect()
}

impl Spool {
    pub(super) fn new(
        subscription: Arc<Subscription>,
        shipper: Arc<Shipper>,
        node: &str,
    ) -> Arc<Self> {
        Arc::new(Self {
            remote: Remote {
                subscription: Arc::clone(&subscription),
                shipper: Arc::clone(&shipper),
                runtime: Handle::current(),
                node: node.into(),
            },
            subscription,
            shipper,
            slots: Semaphore::new(FREES_AT_ONCE),
            pins: Arc::default(),
            kept: AtomicU64::new(0),
        })
    }

    pub(super) async fn run(self: Arc<Self>) {
        let job = |event| Arc::clone(&self).free_shipped(event);
        self.subscription.run_jobs(job).await;
    }

    pub(crate) async fn pin(&self, path: &StorePath) -> PinGuard {
        self.pins.pin(path).await
    }

    async fn free_shipped(self: Arc<Self>, event: Receipt) {
        if event.event() == EventKind::Stored {
            self.shipper.subscription().job_ended(event.seq()).await;
            let marks = self.shipper.recall(event.seq()).unwrap_or_default();
            let refused = refused(&marks);
            self.free_all(&event, None, |path| !refused.contains(path))
                .await;
        }
    }

    pub(super) async fn free_replayed(&self, letter: &Letter) {
        if letter.event.event() == EventKind::Stored {
            let refused = refused(&letter.unshipped);
            let time = Some(letter.time());
            self.free_all(&letter.event, time, |path| refused.contains(path))
                .await;
        }
    }

    async fn free_all(
        &self,
        event: &Receipt,
        set_aside_at: Option<SystemTime>,
        is_wanted: impl Fn(&StorePath) -> bool,
    ) {
        let files = event.files();
        let indices: Vec<_> = (0..files.len())
            .filter(|&index| is_wanted(files[index].path()))
            .collect();
        let free = |index| {
            self.free(Candidate {
                event,
                index,
                set_aside_at,
            })
        };
        stream::iter(indices)
            .for_each_concurrent(FREES_AT_ONCE, free)
            .await;
    }

    /// An outage is waited out. A file that fails for long while the bucket answers stays here.
    async fn free(&self, candidate: Candidate<'_>) {
        let Candidate { event, index, .. } = candidate;
        let (path, bucket) = (event.files()[index].path(), &self.shipper.mirror().bucket);
        let (sent, mut streak) = (
            self.shipper.take_sent(event.seq(), index),
            Streak::default(),
        );
        let mut bucket_answers = false;
        let reason = loop {
            let error = match self.try_free(candidate, sent.as_ref()).await {
                Ok(None) => return,
                Ok(Some(reason)) => break reason.to_owned(),
                Err(error) => error,
            };
            self.subscription
                .note_failure(format_args!("cannot free {path:?}: {error}"));
            // The bucket's own fault is more likely to pass than one that is this file's.
            let is_own = error.is_refusal() || matches!(error, Error::Local(_));
            if bucket_answers && is_own {
                break error.to_string();
            }
            bucket_answers = streak.add_failure()
                && is_own
                && bucket
                    .look_up(&bucket.receipt_key(event.id()))
                    .await
                    .is_ok();
            if !bucket_answers {
                streak.pause().await;
            }
        };
        self.kept.fetch_add(1, Relaxed);
        tracing::warn!(
            "spool: {path:?} of {} stays on this disk: {reason}",
            event.id()
        );
    }

    /// Says why the file must stay, if it must. `sent` is its stamp, if this process shipped it.
    async fn try_free(
        &self,
        candidate: Candidate<'_>,
        sent: Option<&Stamp>,
    ) -> Result<Option<&'static str>, Error> {
        let _slot = self.slots.acquire().await;
        let (event, path) = (
            candidate.event,
            candidate.event.files()[candidate.index].path(),
        );
        let (seq, wanted) = (event.seq(), path.clone());
        let set_aside_at = candidate.set_aside_at;
        let open = move |follower: &Follower| open_local(follower, seq, &wanted, set_aside_at);
        // Only the shipper's follower has all events after one that it replays.
        let found = match set_aside_at {
            None => self.subscription.ask(open).await?,
            Some(_) => self.shipper.subscription().ask(open).await?,
        };
        let (file, metadata) = match found {
            OnDisk::File(file, metadata) => (Arc::new(file), metadata),
            OnDisk::Superseded | OnDisk::Missing => return Ok(None),
        };
        let stamp = Stamp::of(&metadata);
        if sent != Some(&stamp) {
            let (mirror, version) = (self.shipper.mirror(), Version::of(event));
            let entry = &event.files()[candidate.index];
            if let Some(reason) =
                proof::reason_to_keep(mirror, &version, entry, (&file, &metadata)).await?
            {
                return Ok(Some(reason));
            }
        }
        let wanted = path.clone();
        let free = self.subscription.ask(move |follower| {
            let is_unchanged = Stamp::of(&file.metadata()?) == stamp;
            if is_unchanged {
                follower.free_file(&wanted, &file)?;
            }
            Ok(is_unchanged)
        });
        let is_freed = self.pins.while_unpinned(path, free).await?;
        Ok((!is_freed).then_some("it is being changed"))
    }

    pub(super) fn write_metrics(&self, out: &mut Exposition) {
        out.counter(
            "spool_kept_files_total",
            "Files that stay on this disk, since the bucket is not known to have them.",
            self.kept.load(Relaxed),
        );
    }
}
