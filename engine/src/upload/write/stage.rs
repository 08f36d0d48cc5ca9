//! The write stage: takes one file's bytes to each of the places that they are meant for, whether
//! they come in a form, as a raw body or as a part of a resumable upload.

use std::rc::Rc;
use std::sync::Arc;

use crate::Problem;
use crate::api::{AnySink, Destination, ProblemKind};
use crate::checksum::Hashers;
use crate::io::{Block, Io, Writer};
use crate::multipart::ErrorKind;
use crate::serve::Broadcast;
use crate::transport::{Body, Demand};

pub(crate) struct WriteStage {
    io: Rc<Io>,
    /// The bytes that have passed.
    pub(crate) size: u64,
    pub(crate) writer: Option<Writer>,
    pub(crate) hashers: Hashers,
    /// The bytes kept in memory, and the most that there may be.
    memory: Option<(Vec<u8>, usize)>,
    sinks: Vec<Box<dyn AnySink>>,
    viewers: Option<Arc<Broadcast>>,
}

impl WriteStage {
    pub(crate) fn new(io: &Rc<Io>, writer: Option<Writer>, hashers: Hashers) -> Self {
        Self {
            io: Rc::clone(io),
            size: 0,
            writer,
            hashers,
            memory: None,
            sinks: Vec::new(),
            viewers: None,
        }
    }

    /// Adds the places in the application that the handler has chosen.
    pub(super) fn and(self, destination: Destination) -> Self {
        Self {
            memory: destination.memory.map(|max_size| (Vec::new(), max_size)),
            sinks: destination.sinks,
            ..self
        }
    }

    /// Adds the viewers of `broadcast`, unless that has been done.
    pub(super) fn share(&mut self, broadcast: &Arc<Broadcast>, content_encoding: Option<&str>) {
        if let (None, Some(writer)) = (&self.viewers, &mut self.writer) {
            broadcast.open(writer, content_encoding.map(str::to_owned));
            self.viewers = Some(Arc::clone(broadcast));
        }
    }

    /// What the next read should be like, when `held` more of the file's bytes will come before it.
    pub(crate) fn demand(&self, held: usize) -> Demand {
        Demand {
            position: Some(
                self.writer
                    .as_ref()
                    .map_or(0, |writer| writer.placement(held)),
            ),
            is_urgent: !self.sinks.is_empty() || self.viewers.is_some(),
            is_watched: self.viewers.is_some(),
        }
    }

    /// Takes the file's next bytes. If they lie in `block`, they are written from there.
    pub(crate) async fn write(&mut self, bytes: &[u8], block: &Block) -> Result<(), Problem> {
        self.size += bytes.len() as u64;
        self.hashers.update(bytes);
        if let Some((kept, max_size)) = &mut self.memory {
            if self.size > *max_size as u64 {
                let detail =
                    format!("the file is larger than the limit of {max_size} bytes for it");
                return Err(Problem::of(
                    ProblemKind::Form(ErrorKind::FileTooLarge),
                    detail,
                ));
            }
            self.io.counters.copied.add(bytes.len());
            kept.extend_from_slice(bytes);
        }
        if let Some(viewers) = &self.viewers {
            self.io.counters.copied.add(viewers.add(bytes));
        }
        for sink in &mut self.sinks {
            sink.write(bytes).await?;
        }
        match &mut self.writer {
            Some(writer) => writer.push(bytes, block).await.map_err(Problem::storage),
            None => Ok(()),
        }
    }

    /// Moves the body's next bytes to the file unseen, unless something needs to see them.
    pub(crate) async fn splice(&mut self, body: &mut Body<'_>) -> Result<Option<usize>, Problem> {
        let is_unwatched = !self.serves_application() && self.hashers.is_empty();
        let Some(writer) = self.writer.as_mut().filter(|_| is_unwatched) else {
            return Ok(None);
        };
        let moved = body.splice(writer).await?;
        self.size += moved.unwrap_or(0) as u64;
        Ok(moved)
    }

    /// Counts `size` bytes as written without seeing them, if nothing needs to. `hashers` are
    /// those that have seen them elsewhere.
    pub(crate) fn skip(&mut self, size: u64, hashers: Option<Hashers>) -> bool {
        let hashers = hashers.filter(|hashers| hashers.has_algorithms_of(&self.hashers));
        if self.serves_application() || (hashers.is_none() && !self.hashers.is_empty()) {
            return false;
        }
        (self.size, self.hashers) = (size, hashers.unwrap_or_default());
        true
    }

    /// The file may have `extra` bytes more than the `remaining` ones of the body.
    pub(crate) fn expect(&mut self, remaining: Option<u64>, extra: i64) {
        if let (Some(writer), Some(remaining)) = (&mut self.writer, remaining) {
            writer.expect_at_most(remaining.saturating_add_signed(extra));
        }
    }

    /// Sends the bytes that were taken from `block` on their way to the disk.
    pub(crate) fn submit(&mut self, block: &mut Block) {
        self.writer
            .iter_mut()
            .for_each(|writer| writer.submit(block));
    }

    /// Says that the client has fallen silent.
    pub(crate) fn rest(&mut self) {
        self.writer.iter_mut().for_each(Writer::rest);
    }

    /// Waits until the disk has caught up enough for another read.
    pub(crate) async fn make_room(&self) -> Result<(), Problem> {
        match &self.writer {
            Some(writer) => writer.make_room().await.map_err(Problem::storage),
            None => Ok(()),
        }
    }

    pub(super) fn memory(&self) -> usize {
        self.memory.as_ref().map_or(0, |(bytes, _)| bytes.len())
    }

    /// Ends the sinks, and gives the bytes that were kept. The writer is the caller's to finish.
    pub(super) async fn finish(self) -> Result<Option<Vec<u8>>, Problem> {
        for sink in self.sinks {
            sink.finish().await?;
        }
        Ok(self.memory.map(|(bytes, _)| bytes))
    }

    fn serves_application(&self) -> bool {
        self.memory.is_some() || !self.sinks.is_empty()
    }
}
