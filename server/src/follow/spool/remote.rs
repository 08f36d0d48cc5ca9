//! Files that are no longer on this disk, for the requests that name them.
//!
//! A path's local file counts first, then this node's deletion of it, and then the bucket. When the
//! answer depends on the bucket and that cannot be asked, it is 503.

use std::sync::Arc;
use std::time::Duration;

use forebay_engine::programs::TimeConstant;
use forebay_engine::{EventKind, Follower, Problem, Reply, Request, StorePath};
use futures_util::{TryStreamExt, stream};
use tokio::runtime::Handle;

use crate::follow::s3::{Error, Object};
use crate::follow::ship::Shipper;
use crate::follow::subscription::Subscription;
use crate::problem::ServerProblem;

/// How long a client waits for the bucket.
static BUCKET_TIMEOUT: TimeConstant = TimeConstant::new("bucket_timeout", Duration::from_secs(10));

pub(crate) struct Remote {
    pub(super) subscription: Arc<Subscription>,
    pub(super) shipper: Arc<Shipper>,
    pub(super) runtime: Handle,
    pub(super) node: Arc<str>,
}

pub(crate) enum FileLocation {
    Disk,
    Bucket(Object),
    Nowhere,
}

impl Remote {
    /// Where the file is that has just been looked for on this disk, in vain.
    pub(crate) async fn locate_absent(
        &self,
        request: &Request,
        path: &StorePath,
    ) -> Result<FileLocation, Problem> {
        let (shipper, wanted) = (Arc::clone(&self.shipper), path.clone());
        let ask = move |follower: &Follower| follower.pending(&wanted);
        let pending = self.off_worker(async move { Ok(shipper.subscription().ask(ask).await?) });
        match pending.await? {
            Some(EventKind::Deleted) => return Ok(FileLocation::Nowhere),
            // The file has been stored since the look at the disk, unless it is shipped and freed already.
            Some(_) if request.has_file(path).await? => return Ok(FileLocation::Disk),
            _ => {}
        }
        let (shipper, path) = (Arc::clone(&self.shipper), path.clone());
        let deleter = (request.method() == "DELETE").then(|| Arc::clone(&self.node));
        self.off_worker(async move {
            let mirror = shipper.mirror();
            let found = once_more(|| mirror.find_object(&path)).await?;
            let found = found.filter(|object| !mirror.unanswered.is_deleted(&path, object));
            // The client means the bucket's file, and not one that lost to it and has been freed.
            if let (Some(node), Some(object)) = (&deleter, &found) {
                once_more(|| mirror.end_conflict(node, &path, object)).await?;
            }
            Ok(found.map_or(FileLocation::Nowhere, FileLocation::Bucket))
        })
        .await
    }

    /// Answers a GET or HEAD with the object that [`locate_absent`](Self::locate_absent) found.
    pub(crate) async fn download(
        &self,
        request: &Request,
        path: &StorePath,
        object: Object,
    ) -> Result<Reply, Problem> {
        let (reply, range) = Reply::for_download(request, path, &object.file_info())?;
        let len = range.end - range.start;
        if reply.status() == 304 {
            return Ok(reply);
        }
        if len == 0 || request.method() == "HEAD" {
            return Ok(reply.stream(stream::empty(), Some(len)));
        }
        // If it has been replaced since, the client is told to try again.
        let shipper = Arc::clone(&self.shipper);
        let chunks = self.off_worker(async move {
            once_more(|| shipper.mirror().bucket.read(&object, range.clone())).await
        });
        Ok(reply.stream(chunks.await?.map_err(std::io::Error::other), Some(len)))
    }

    /// Runs `question` on the followers' runtime, which has the connections to the bucket.
    async fn off_worker<T: Send + 'static>(
        &self,
        question: impl Future<Output = Result<T, Error>> + Send + 'static,
    ) -> Result<T, Problem> {
        let asked = self.runtime.spawn(async {
            let limit = BUCKET_TIMEOUT.get();
            let answer = tokio::time::timeout(limit, question).await;
            answer.unwrap_or_else(|_| Err(Error::Unanswered(format!("no answer in {limit:?}"))))
        });
        let answer = asked
            .await
            .unwrap_or_else(|died| Err(Error::Local(died.into())));
        answer.map_err(|error| {
            self.subscription
                .note_failure(format_args!("cannot ask the bucket: {error}"));
            let detail = "the answer depends on the object store, which cannot be asked now";
            ServerProblem::BucketUnavailable.because(detail)
        })
    }
}

/// A second try covers a connection that had gone stale, and credentials that had just expired.
async fn once_more<T, F: Future<Output = Result<T, Error>>>(
    ask: impl Fn() -> F,
) -> Result<T, Error> {
    match ask().await {
        Err(Error::Unanswered(_) | Error::Answered { .. }) => ask().await,
        other => other,
    }
}
