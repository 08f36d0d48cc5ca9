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
use super::track::Track;
use crate::problem::ProblemKind;

const FREES_AT_ONCE: usize = 32;
/// How long a client waits for the bucket.
const PATIENCE: Duration = Duration::from_secs(10);
const STALL: Duration = Duration::from_secs(60);
const HELD_PAUSE: Duration = Duration::from_millis(20);

pub(crate) struct Spool {
    track: Arc<Track>,
    shipper: Arc<Shipper>,
    runtime: Handle,
    slots: Semaphore,
    /// For each path in use: requests share it, and the freer needs it alone.
    gates: Mutex<HashMap<StorePath, Arc<RwLock<()>>>>,
}

pub(crate) enum Place {
    /// The engine's own answer is the right one.
    Here,
    Bucket(ObjectMeta),
    Nowhere,
}

/// Keeps a path's file from being freed. A create-only PUT has one from its look at the bucket
/// until its commit, so a rival's file is either seen there, or is still here for the commit to see.
pub(crate) struct Hold {
    _shared: OwnedRwLockReadGuard<()>,
    _gate: Gate,
}

/// A share in a path's lock, which is forgotten with the last of them.
struct Gate {
    spool: Arc<Spool>,
    path: StorePath,
    lock: Option<Arc<RwLock<()>>>,
}

impl Drop for Gate {
    fn drop(&mut self) {
        let mut gates = lock(&self.spool.gates);
        self.lock = None;
        if gates.get(&self.path).map(Arc::strong_count) == Some(1) {
            gates.remove(&self.path);
        }
    }
}

impl Spool {
    pub(super) fn new(track: Arc<Track>, shipper: Arc<Shipper>) -> Arc<Self> {
        Arc::new(Self {
            track,
            shipper,
            runtime: Handle::current(),
            slots: Semaphore::new(FREES_AT_ONCE),
            gates: Mutex::default(),
        })
    }

    pub(super) async fn run(self: Arc<Self>) {
        let job = |event| Arc::clone(&self).free_files(event);
        self.track.run_jobs(job).await;
    }

    async fn free_files(self: Arc<Self>, event: Receipt) {
        if event.event() != EventKind::Stored {
            return;
        }
        let Some(unshipped) = self.shipper.outcome(&event, &self.track).await else {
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
        let (_gate, lock) = self.gate(&path);
        let free = || async {
            // Were it to queue, a request would queue behind it that the lock's holder waits for.
            let _alone = loop {
                match lock.try_write() {
                    Ok(alone) => break alone,
                    Err(_) => tokio::time::sleep(HELD_PAUSE).await,
                }
            };
            let path = path.clone();
            self.track
                .ask(move |follower| follower.free(seq, &path))
                .await
        };
        self.track.persist("free a file", free).await;
    }

    /// The lock must be dropped before the gate.
    fn gate(self: &Arc<Self>, path: &StorePath) -> (Gate, Arc<RwLock<()>>) {
        let shared = Arc::clone(lock(&self.gates).entry(path.clone()).or_default());
        let gate = Gate {
            spool: Arc::clone(self),
            path: path.clone(),
            lock: Some(Arc::clone(&shared)),
        };
        (gate, shared)
    }

    pub(crate) async fn hold(self: &Arc<Self>, path: &StorePath) -> Hold {
        let (_gate, lock) = self.gate(path);
        let _shared = lock.read_owned().await;
        Hold { _shared, _gate }
    }

    /// Where the file is that has just been looked for on this disk, in vain.
    pub(crate) async fn locate_absent(&self, path: &StorePath) -> Result<Place, Problem> {
        let (shipper, path) = (Arc::clone(&self.shipper), path.clone());
        self.consult(async move {
            let key = shipper.bucket.file_key(&path)?;
            Ok(
                match shipper
                    .track
                    .ask(move |follower| follower.pending(&path))
                    .await?
                {
                    Some(EventKind::Deleted) => Place::Nowhere,
                    Some(_) => Place::Here,
                    None => match shipper.bucket.head(&key).await? {
                        Some(found) => Place::Bucket(found.meta),
                        None => Place::Nowhere,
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
        let chunks = self.consult(get).await?.into_stream();
        let chunks = stream::unfold(chunks, |mut chunks| async {
            let chunk = match tokio::time::timeout(STALL, chunks.next()).await {
                Ok(chunk) => chunk?.map_err(std::io::Error::other),
                Err(stalled) => Err(stalled.into()),
            };
            Some((chunk, chunks))
        });
        Ok(reply.stream(chunks, Some(len)))
    }

    /// Runs `question` off the worker's thread.
    async fn consult<T: Send + 'static>(
        &self,
        question: impl Future<Output = anyhow::Result<T>> + Send + 'static,
    ) -> Result<T, Problem> {
        let asked = self.runtime.spawn(async {
            let answer = tokio::time::timeout(PATIENCE, question).await;
            answer.unwrap_or_else(|_| Err(anyhow::anyhow!("no answer in {PATIENCE:?}")))
        });
        let answer = asked.await.unwrap_or_else(|died| Err(died.into()));
        answer.map_err(|error| {
            self.track
                .note_failure(format_args!("cannot ask the bucket: {error:#}"));
            let detail = "the answer depends on the object store, which cannot be asked now";
            ProblemKind::BucketUnavailable.because(detail)
        })
    }
}
