//! The disk as a spool: frees what is shipped, and knows where a path's file is.
//!
//! A path's truth is its local file, or else this node's last unshipped event for it, or else the
//! bucket. When the bucket has the word and cannot be asked, the answer is 503.

use std::collections::HashMap;
use std::sync::{Arc, Mutex};
use std::time::Duration;

use forebay_engine::{EventKind, Problem, Receipt, Reply, Request, StorePath};
use futures_util::{StreamExt, stream};
use object_store::{GetOptions, ObjectMeta, ObjectStore};
use tokio::runtime::Handle;
use tokio::sync::{OwnedRwLockReadGuard, RwLock, Semaphore};

use super::ship::{Shipper, call, lock};
use super::subscription::Subscription;
use crate::problem::ProblemKind;

const FREES_AT_ONCE: usize = 32;
/// How long a client waits for the bucket.
const BUCKET_TIMEOUT: Duration = Duration::from_secs(10);
const STALL_TIMEOUT: Duration = Duration::from_secs(60);
const PINNED_PAUSE: Duration = Duration::from_millis(20);

pub(crate) struct Spool {
    subscription: Arc<Subscription>,
    shipper: Arc<Shipper>,
    runtime: Handle,
    slots: Semaphore,
    /// For each path in use: requests share it, and the freer needs it alone.
    locks: Mutex<HashMap<StorePath, Arc<RwLock<()>>>>,
}

pub(crate) enum FileLocation {
    /// On this disk, as far as the journal knows.
    Disk,
    Bucket(ObjectMeta),
    Nowhere,
}

/// Keeps a path's file from being freed. A create-only PUT has one from its look at the bucket
/// until its commit, so a rival's file is either seen there, or is still here for the commit to see.
pub(crate) struct PinGuard {
    _shared: OwnedRwLockReadGuard<()>,
    _entry: LockEntry,
}

/// A share in a path's lock, which is forgotten with the last of them.
struct LockEntry {
    spool: Arc<Spool>,
    path: StorePath,
    lock: Option<Arc<RwLock<()>>>,
}

impl Drop for LockEntry {
    fn drop(&mut self) {
        let mut locks = lock(&self.spool.locks);
        self.lock = None;
        if locks.get(&self.path).map(Arc::strong_count) == Some(1) {
            locks.remove(&self.path);
        }
    }
}

impl Spool {
    pub(super) fn new(subscription: Arc<Subscription>, shipper: Arc<Shipper>) -> Arc<Self> {
        Arc::new(Self {
            subscription,
            shipper,
            runtime: Handle::current(),
            slots: Semaphore::new(FREES_AT_ONCE),
            locks: Mutex::default(),
        })
    }

    pub(super) async fn run(self: Arc<Self>) {
        let job = |event| Arc::clone(&self).free_files(event);
        self.subscription.run_jobs(job).await;
    }

    async fn free_files(self: Arc<Self>, event: Receipt) {
        if event.event() != EventKind::Stored {
            return;
        }
        let Some(unshipped) = self.shipper.outcome(&event, &self.subscription).await else {
            let id = event.id();
            return tracing::warn!("spool: the bucket has no receipt {id}, so its files stay here");
        };
        let kept: std::collections::HashSet<_> = unshipped.iter().map(|file| &file.path).collect();
        let paths = event.files().iter().map(|file| file.path().clone());
        let paths: Vec<_> = paths.filter(|path| !kept.contains(path)).collect();
        stream::iter(paths)
            .for_each_concurrent(FREES_AT_ONCE, |path| self.free(event.seq(), path))
            .await;
    }

    async fn free(self: &Arc<Self>, seq: u64, path: StorePath) {
        let _slot = self.slots.acquire().await;
        let (_entry, lock) = self.lock_entry(&path);
        let free = || async {
            // Were it to queue, a request would queue behind it that the lock's holder waits for.
            let _alone = loop {
                match lock.try_write() {
                    Ok(alone) => break alone,
                    Err(_) => tokio::time::sleep(PINNED_PAUSE).await,
                }
            };
            let path = path.clone();
            self.subscription
                .ask(move |follower| follower.free(seq, &path))
                .await
        };
        self.subscription.retry("free a file", free).await;
    }

    /// The lock must be dropped before the entry.
    fn lock_entry(self: &Arc<Self>, path: &StorePath) -> (LockEntry, Arc<RwLock<()>>) {
        let shared = Arc::clone(lock(&self.locks).entry(path.clone()).or_default());
        let lock_entry = LockEntry {
            spool: Arc::clone(self),
            path: path.clone(),
            lock: Some(Arc::clone(&shared)),
        };
        (lock_entry, shared)
    }

    pub(crate) async fn pin(self: &Arc<Self>, path: &StorePath) -> PinGuard {
        let (_entry, lock) = self.lock_entry(path);
        let _shared = lock.read_owned().await;
        PinGuard { _shared, _entry }
    }

    /// Where the file is that has just been looked for on this disk, in vain.
    pub(crate) async fn locate_absent(&self, path: &StorePath) -> Result<FileLocation, Problem> {
        let (shipper, path) = (Arc::clone(&self.shipper), path.clone());
        self.ask_bucket(async move {
            let key = shipper.bucket.file_key(&path)?;
            Ok(
                match shipper
                    .subscription
                    .ask(move |follower| follower.pending(&path))
                    .await?
                {
                    Some(EventKind::Deleted) => FileLocation::Nowhere,
                    Some(_) => FileLocation::Disk,
                    None => match shipper.bucket.head(&key).await? {
                        Some(found) => FileLocation::Bucket(found.meta),
                        None => FileLocation::Nowhere,
                    },
                },
            )
        })
        .await
    }

    /// Answers a GET or HEAD with the object that [`locate_absent`](Self::locate_absent) found.
    pub(crate) async fn download(
        &self,
        request: &Request,
        path: &StorePath,
        object: ObjectMeta,
    ) -> Result<Reply, Problem> {
        let tag = object
            .e_tag
            .as_deref()
            .unwrap_or_default()
            .trim_matches('"');
        let (reply, range) =
            Reply::for_download(request, path, object.size, &format!("\"{tag}\""))?;
        let len = range.end - range.start;
        if reply.status() == 304 {
            return Ok(reply);
        }
        if len == 0 || request.method() == "HEAD" {
            return Ok(reply.stream(stream::empty(), Some(len)));
        }
        // If it has been replaced since, the client is told to try again.
        let options = GetOptions::new()
            .with_if_match(object.e_tag)
            .with_range((len < object.size).then_some(range));
        let store = self.shipper.bucket.store.clone();
        let get = async move { call(0, store.get_opts(&object.location, options)).await };
        let chunks = self.ask_bucket(get).await?.into_stream();
        let chunks = stream::unfold(chunks, |mut chunks| async {
            let chunk = match tokio::time::timeout(STALL_TIMEOUT, chunks.next()).await {
                Ok(chunk) => chunk?.map_err(std::io::Error::other),
                Err(stalled) => Err(stalled.into()),
            };
            Some((chunk, chunks))
        });
        Ok(reply.stream(chunks, Some(len)))
    }

    /// Runs `question` off the worker's thread.
    async fn ask_bucket<T: Send + 'static>(
        &self,
        question: impl Future<Output = anyhow::Result<T>> + Send + 'static,
    ) -> Result<T, Problem> {
        let asked = self.runtime.spawn(async {
            let answer = tokio::time::timeout(BUCKET_TIMEOUT, question).await;
            answer.unwrap_or_else(|_| Err(anyhow::anyhow!("no answer in {BUCKET_TIMEOUT:?}")))
        });
        let answer = asked.await.unwrap_or_else(|died| Err(died.into()));
        answer.map_err(|error| {
            self.subscription
                .note_failure(format_args!("cannot ask the bucket: {error:#}"));
            let detail = "the answer depends on the object store, which cannot be asked now";
            ProblemKind::BucketUnavailable.because(detail)
        })
    }
}
