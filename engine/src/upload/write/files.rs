//! A request's files on their way to the disk: the one that is being read, and those that have
//! ended, which are written and synced while later ones arrive.

use std::collections::VecDeque;
use std::io;
use std::rc::Rc;
use std::sync::Arc;

use tokio::task::JoinHandle;

use super::stage::WriteStage;
use crate::checksum::Hashers;
use crate::io::{Block, Closing, Excerpt, File, Io, Lane, Persistence, Writer};
use crate::store::{StagedFile, Staging};
use crate::{Problem, Request};

/// Files of one request that may be syncing at once, each with its descriptors open.
const FILES_IN_FLIGHT: usize = 16;
const READ_BACK_STEP: u64 = 256 << 10;

pub(crate) struct Files {
    /// `None` in a server without a store.
    pub(crate) staging: Option<Staging>,
    /// The file that bytes are appended to, if that is a resumable upload's and not a staged one.
    pub(crate) appended: Option<Arc<File>>,
    pub(crate) open: Option<WriteStage>,
    persistence: Persistence,
    /// Those that ended in the block being searched.
    ended: Vec<Writer>,
    closed: VecDeque<Closing>,
    syncing: VecDeque<JoinHandle<io::Result<()>>>,
    /// The length of the last file to end, unless a file could not be written.
    ended_len: Option<u64>,
}

impl Files {
    pub(crate) fn new(request: &Request) -> Self {
        let (context, store) = (&request.context, request.context.shared.store.as_ref());
        Self {
            staging: store.map(|store| Staging::new(store, &context.io, request.id())),
            appended: None,
            open: None,
            persistence: store.map_or(Persistence::Cached, |store| store.staged_persistence()),
            ended: Vec::new(),
            closed: VecDeque::new(),
            syncing: VecDeque::new(),
            ended_len: None,
        }
    }

    fn writer(&mut self) -> Option<&mut Writer> {
        self.open.as_mut()?.writer.as_mut()
    }

    /// The length of the open file.
    pub(crate) fn len(&self) -> u64 {
        self.open.as_ref().map_or(0, |stage| stage.size)
    }

    /// Ends when the open file wants to be read in another way.
    pub(crate) fn demand_changes(&self) -> Option<impl Future<Output = ()>> {
        self.open.as_ref()?.first_viewer()
    }

    /// Says that the open file is unlikely to grow by more than `len`.
    pub(crate) fn expect_at_most(&mut self, len: u64) {
        if let Some(writer) = self.writer() {
            writer.expect_at_most(len);
        }
    }

    /// As [`Writer::leave_untrimmed`], for the open file.
    pub(crate) fn leave_untrimmed(&mut self) {
        self.writer().into_iter().for_each(Writer::leave_untrimmed);
    }

    /// Says that the client has fallen silent.
    pub(crate) fn rest(&mut self) {
        self.writer().into_iter().for_each(Writer::rest);
    }

    /// As [`WriteStage::skip`], for the open file.
    pub(super) fn skip(&mut self, len: u64, hashers: Hashers) -> bool {
        let stage = self.open.as_mut();
        stage.is_none_or(|stage| stage.skip(len, hashers))
    }

    /// Says that the open file has all its bytes.
    pub(super) fn close_open(&mut self) {
        if let Some(writer) = self.open.as_mut().and_then(|stage| stage.writer.take()) {
            self.ended.push(writer);
            self.ended_len = Some(self.len());
        }
    }

    /// Forgets the open file, if there is one, and frees its space.
    pub(super) async fn drop_open(&mut self) -> Result<(), Problem> {
        let writer = self.open.take().and_then(|stage| stage.writer);
        if let (Some(writer), Some(staging)) = (writer, &mut self.staging) {
            writer.abandon().await;
            staging.remove_last().await.map_err(Problem::storage)?;
        }
        Ok(())
    }

    /// Sends all that was taken from `block` on its way, and waits until the disk has caught up
    /// enough for another read.
    pub(crate) async fn submit(&mut self, mut block: Block) -> Result<(), Problem> {
        let ended = self.ended.drain(..);
        self.closed
            .extend(ended.map(|writer| writer.close(&mut block, self.persistence)));
        if let Some(writer) = self.writer() {
            writer.submit(&mut block);
        }
        drop(block);
        while !self.closed.is_empty() {
            self.wait_for_at_most(FILES_IN_FLIGHT - 1).await?;
            let finish = |file: Closing| tokio::task::spawn_local(file.finish());
            self.syncing.extend(self.closed.pop_front().map(finish));
        }
        match self.writer() {
            Some(writer) => writer.make_room().await.map_err(Problem::storage),
            None => Ok(()),
        }
    }

    /// Waits until all files that have been submitted are ready for their commit.
    pub(crate) async fn wait(&mut self) -> Result<(), Problem> {
        let _expected = self.staging.as_ref().map(Staging::expect_commit);
        self.wait_for_at_most(0).await
    }

    /// Gives the first failure among the files that it has waited for.
    async fn wait_for_at_most(&mut self, files: usize) -> Result<(), Problem> {
        let mut result = Ok(());
        while self.syncing.len() > files
            && let Some(oldest) = self.syncing.pop_front()
        {
            result = result.and(oldest.await.unwrap_or_else(|error| Err(error.into())));
        }
        self.ended_len = self.ended_len.filter(|_| result.is_ok());
        result.map_err(Problem::storage)
    }

    /// Waits for the writes of a request's only file, and gives what they have put in it.
    pub(crate) async fn written(&mut self) -> Result<Option<Written>, Problem> {
        self.wait_for_at_most(0).await?;
        let len = match self.writer() {
            Some(writer) => Some(writer.flush().await.map_err(Problem::storage)?),
            None => self.ended_len,
        };
        let staged = self.staging.as_ref().and_then(Staging::only_file);
        let file = match &self.appended {
            Some(file) => Some(Whereabouts::Open(Arc::clone(file))),
            None => staged.map(Whereabouts::Staged),
        };
        Ok(file.zip(len).map(|(file, len)| Written { file, len }))
    }

    /// As `written`, with all that can be saved of a body that has broken off in `block`.
    pub(crate) async fn salvage(&mut self, block: Block) -> Result<Option<Written>, Problem> {
        self.submit(block).await?;
        self.writer().into_iter().for_each(Writer::submit_rest);
        self.written().await
    }

    /// Waits until nothing more is done to any of the files, and removes those that are staged.
    pub(crate) async fn clear(&mut self) {
        let _ = self.wait_for_at_most(0).await;
        for file in self.closed.drain(..) {
            file.abandon().await;
        }
        let open = self.open.take().and_then(|stage| stage.writer);
        for writer in self.ended.drain(..).chain(open) {
            writer.abandon().await;
        }
        if let Some(staging) = &mut self.staging {
            staging.clear().await;
        }
    }
}

/// A file whose first `len` bytes have been written.
pub(crate) struct Written {
    file: Whereabouts,
    pub(crate) len: u64,
}

enum Whereabouts {
    Staged(StagedFile),
    Open(Arc<File>),
}

impl Written {
    pub(crate) fn into_staged(self) -> Option<StagedFile> {
        match self.file {
            Whereabouts::Staged(staged) => Some(staged),
            Whereabouts::Open(_) => None,
        }
    }

    /// Reads those bytes from `offset` on.
    pub(crate) async fn reader(&self, io: &Rc<Io>, offset: u64) -> Result<ReadBack, Problem> {
        let file = match &self.file {
            Whereabouts::Open(file) => Arc::clone(file),
            Whereabouts::Staged(staged) => {
                let staged = staged.clone();
                let opened = io.blocking(Lane::Read, move || staged.open()).await;
                Arc::new(opened.map_err(Problem::storage)?)
            }
        };
        let (io, unread) = (Rc::clone(io), Excerpt::new(file, offset..self.len));
        Ok(ReadBack { io, unread })
    }
}

pub(crate) struct ReadBack {
    io: Rc<Io>,
    unread: Excerpt,
}

impl ReadBack {
    pub(crate) async fn next(&mut self) -> Result<Option<Vec<u8>>, Problem> {
        if self.unread.is_empty() {
            return Ok(None);
        }
        let read = self.unread.read(&self.io, READ_BACK_STEP);
        read.await.map(Some).map_err(Problem::storage)
    }
}
