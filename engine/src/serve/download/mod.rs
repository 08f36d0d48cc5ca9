//! Serves a file, stored or still arriving, so that a browser saves or plays it, and never runs it.

mod encoded;
mod head;

use std::pin::pin;

use super::viewer::Viewer;
use crate::api::{Reply, Request};
use crate::http::INFLATED_MARK;
use crate::io::Lane;
use crate::store::{CommitError, Store};
use crate::{FileInfo, Labels, Problem, StorePath};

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

async fn stored(request: &Request, path: &StorePath) -> Result<Option<Reply>, Problem> {
    let (io, wanted) = (&request.context.io, path.clone());
    let open = move |store: &Store| {
        let Some(file) = store.open_file(&wanted)? else {
            return Ok(None);
        };
        let mut info = FileInfo::of(&file)?;
        let wrapping = encoded::settle(&file, &wanted, &mut info)?;
        Ok(Some((file, info, wrapping)))
    };
    let opened = request.ask_store(Lane::Read, open).await;
    let Some((file, mut info, wrapping)) = opened.map_err(Problem::storage)?.flatten() else {
        return Ok(None);
    };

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
