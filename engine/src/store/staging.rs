//! A request's files before its commit, and its hand-over to the committer.

use std::io;
use std::rc::Rc;
use std::sync::Arc;

use tokio::sync::oneshot;

use super::commit::change::Change;
use super::commit::committer::Message;
use super::commit::expected::ExpectedRequest;
use super::commit::group::{Refusal, Submission};
use super::staged::{Share, StagedFile, remove_staged, staged_name};
use super::{Committed, Store};
use crate::io::{Area, Dir, Identity, Io, Lane, PinnedArea, Writer};

/// Owns a request's staged files, and removes them unless they are committed.
pub(crate) struct Staging {
    store: Arc<Store>,
    io: Rc<Io>,
    id: String,
    area: Arc<PinnedArea>,
    files: usize,
    /// Once the committer has been given the files.
    share: Option<Share>,
}

impl Staging {
    pub(crate) fn new(store: &Arc<Store>, io: &Rc<Io>, id: &str) -> Self {
        Self {
            store: Arc::clone(store),
            io: Rc::clone(io),
            id: id.to_owned(),
            area: PinnedArea::new(&store.layout.staging),
            files: 0,
            share: None,
        }
    }

    /// Starts the request's next file.
    pub(crate) fn create(&mut self) -> Writer {
        let name = staged_name(&self.id, self.files);
        self.files += 1;
        Writer::create(&self.io, &self.area, name)
    }

    /// The request's only file, if that exists.
    pub(crate) fn only_file(&self) -> Option<StagedFile> {
        let dir = self.area.dir().filter(|_| self.files == 1)?;
        let name = staged_name(&self.id, 0);
        Some(StagedFile { dir, name })
    }

    /// For as long as only the disk stands between the request and its commit. Meanwhile the
    /// committer waits a moment for it.
    pub(crate) fn expect_commit(&self) -> ExpectedRequest {
        self.store.expected.add()
    }

    /// Makes the file `identity`, which is `name` in `from`, the request's next one, by a
    /// second name.
    pub(crate) async fn adopt(
        &mut self,
        from: &Arc<Area>,
        name: &str,
        identity: Identity,
    ) -> io::Result<()> {
        let (from, area) = (Arc::clone(from), Arc::clone(&self.area));
        let (name, staged) = (name.to_owned(), staged_name(&self.id, self.files));
        self.files += 1;
        let link = move || {
            let (from, linked) = (from.open()?, |dir: &Dir| dir.identity_at(&staged));
            match area.add(|dir| from.link(&name, dir, &staged).and_then(|()| linked(dir)))? {
                found if found == identity => Ok(()),
                _ => Err(from.replaced(&name)),
            }
        };
        self.io.blocking(Lane::Create, link).await
    }

    /// Removes the latest file, whose index the next one then takes.
    pub(crate) async fn remove_last(&mut self) -> io::Result<()> {
        let name = staged_name(&self.id, self.files - 1);
        if let Some(dir) = self.area.dir() {
            self.io
                .blocking(Lane::Write, move || dir.remove(name))
                .await?;
        }
        self.files -= 1;
        if self.files == 0 {
            self.area.release();
        }
        Ok(())
    }

    /// The job that removes all files, unless there are none or the committer still needs them.
    fn take_removal(&mut self) -> Option<impl FnOnce() + Send + use<>> {
        let files = std::mem::take(&mut self.files);
        if files == 0 || self.share.take().is_some_and(|share| !share.give_up()) {
            return None;
        }
        let (area, id) = (Arc::clone(&self.area), self.id.clone());
        Some(move || {
            area.dir()
                .iter()
                .for_each(|dir| remove_staged(dir, &id, files))
        })
    }

    /// Removes all files. Freeing a large one takes a while, so another thread does it.
    pub(crate) async fn clear(&mut self) {
        if let Some(removal) = self.take_removal() {
            let remove = move || {
                removal();
                Ok(())
            };
            // A file whose hook was cut off may not have been made yet.
            let _ = self.io.blocking(Lane::Create, || Ok(())).await;
            let _ = self.io.blocking(Lane::Write, remove).await;
        }
    }

    /// Commits a request whose files are all finished. Those that are not placed stay until
    /// [`clear`](Self::clear).
    pub(crate) async fn commit(&mut self, mut change: Change) -> Result<Committed, Refusal> {
        change.receipt.upload = (change.finishing.as_ref()).map(|own| Box::new(own.for_line()));
        self.share = (!change.rules.is_empty()).then(Share::default);
        (change.staging, change.share) = (self.area.dir(), self.share.clone());
        let (reply, verdict) = oneshot::channel();
        let submission = Box::new(Submission { change, reply });
        let _ = self.store.commits.send(Message::Commit(submission));
        let committed = verdict.await.map_err(|_| Refusal {
            error: io::Error::other("the store is closed").into(),
            receipt: None,
        })??;
        if self.share.is_some() {
            self.files = 0;
        }
        Ok(committed)
    }
}

impl Drop for Staging {
    fn drop(&mut self) {
        // This lane runs its jobs in order, so a file that is still being made goes too.
        if let Some(removal) = self.take_removal() {
            self.io.in_background(Lane::Create, removal);
        }
    }
}
