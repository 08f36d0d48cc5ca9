//! Serves a file, stored or still arriving, so that a browser saves or plays it, and never runs it.

mod encoded;
mod head;

use std::pin::pin;

use super::viewer::Viewer;
use crate::api::{Reply, Request};
use crate::http::INFLATED_MARK;
use crate::inflate::Wrapping;
use crate::io::Lane;
use crate::store::{CommitError, OpenedFile, Store};
use crate::{Labels, Problem, StorePath};

/// A file up to this size is read by the disk thread that opens it, which saves a second trip.
const MOST_PREFETCHED: u64 = 256 << 10;

impl Request {
    /// The reply with which [`Action::download`](crate::Action::download) would answer this
    /// request, for a handler that has somewhere else to look after a 404.
    pub async fn download(&self, path: &StorePath) -> Result<Reply, Problem> {
        download(self, path.clone()).await
    }

    /// The reply that follows a live upload to `path`. After `None`, the file may just have been stored.
    pub(crate) async fn follow_upload(&self, path: &StorePath) -> Result<Option<Reply>, Problem> {
        let Some(broadcast) = self.context.shared.live.find(path) else {
            return Ok(None);
        };
        let join = async {
            if !self.can_follow() {
                Viewer::wait_for_end(&broadcast).await;
                return Ok(None);
            }
            Ok(Viewer::join(&broadcast).await)
        };
        let labels = Labels {
            content_encoding: broadcast.content_encoding.clone(),
            ..Labels::default()
        };
        Ok(self.bounded(pin!(join)).await?.map(|viewer| {
            let reply = Reply::new(200).download_headers(path, &labels);
            // nginx would otherwise gather the reply.
            reply.header("X-Accel-Buffering", "no").pieces(viewer, None)
        }))
    }

    /// Whether it asks for all of any version, and could tell a reply that is cut off from a whole one.
    fn can_follow(&self) -> bool {
        !self.head.is_http_10
            && self.header("range").is_none_or(|range| range == "bytes=0-")
            && !self.conditions.asks_for_version()
    }
}

pub(crate) async fn download(request: &Request, path: StorePath) -> Result<Reply, Problem> {
    let shared = &request.context.shared;
    let is_spool = shared.store.as_ref().is_some_and(|store| store.is_spool);
    let mut reply = stored(request, &path).await?;
    if reply.is_none() && !is_spool && shared.live.folder_of(&path).is_some() {
        reply = match request.follow_upload(&path).await? {
            None => stored(request, &path).await?,
            arriving => arriving,
        };
    }
    reply.ok_or_else(|| CommitError::Missing(path).into())
}

async fn open(request: &Request, path: &StorePath) -> Result<Option<OpenedFile>, Problem> {
    let store = request.context.shared.store.as_ref();
    if let Some(opened) = store.and_then(|store| store.known_files.reopen(path)) {
        return Ok(Some(opened));
    }
    let wants_all = request.method() != "HEAD"
        && request.header("range").is_none()
        && request.conditions == Default::default();
    let path = path.clone();
    let open = move |store: &Store| {
        store.known_files.open(&path, |file, info| {
            if wants_all && info.size <= MOST_PREFETCHED {
                file.prefetch(info.size);
            }
            encoded::settle(file, &path, info)
        })
    };
    let opened = request.ask_store(Lane::Read, open).await;
    Ok(opened.map_err(Problem::storage)?.flatten())
}

async fn stored(request: &Request, path: &StorePath) -> Result<Option<Reply>, Problem> {
    let Some(opened) = open(request, path).await? else {
        return Ok(None);
    };
    let (io, file, mut info) = (&request.context.io, opened.file, opened.info);
    let coding = (info.labels.content_encoding.as_deref()).filter(|_| opened.can_inflate);
    let wrapping = coding.and_then(Wrapping::of_coding);

    let reply = match wrapping.filter(|&wrapping| !encoded::is_accepted(&request.head, wrapping)) {
        None => match Reply::for_download(request, path, &info)? {
            (reply, _) if reply.status() == 304 => reply,
            (reply, range) => reply.file_range(file, range),
        },
        // These are other bytes than the file's, so they have their own tag, and no ranges.
        Some(wrapping) => {
            info.etag.insert_str(1, INFLATED_MARK);
            info.labels.content_encoding = None;
            info.labels.checksums.clear();
            match head::answer(request, path, &info, None)?.0 {
                reply if reply.status() == 304 => reply,
                reply => reply.pieces(encoded::Inflated::new(io, file, info.size, wrapping), None),
            }
        }
    };
    Ok(Some(match wrapping {
        Some(_) => reply.header("Vary", "Accept-Encoding"),
        None => reply,
    }))
}
