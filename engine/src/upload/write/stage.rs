//! Takes one file's bytes to each of its destinations: the disk, memory, the application's sinks,
//! and the viewers of a live upload.

use std::rc::Rc;
use std::sync::Arc;

use crate::api::{AnySink, ProblemKind};
use crate::checksum::Hashers;
use crate::io::{Block, Io, Writer};
use crate::multipart::ErrorKind;
use crate::store::Broadcast;
use crate::transport::{Body, Demand};
use crate::{Destination, Problem};

pub(crate) struct WriteStage {
    io: Rc<Io>,
    /// The file's length so far.
    pub(crate) size: u64,
    pub(crate) writer: Option<Writer>,
    pub(crate) hashers: Hashers,
    /// The bytes kept in memory, and the most that there may be.
    memory: Option<(Vec<u8>, usize)>,
    sinks: Vec<Box<dyn AnySink>>,
    viewers: Viewers,
}

enum Viewers {
    /// The file is not live.
    Never,
    /// Until one comes, the file is written as any other.
    NoneYet(Arc<Broadcast>),
    Watching(Arc<Broadcast>),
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
            viewers: Viewers::Never,
        }
    }

    /// Adds the places in the application that the handler has chosen, and a live file's viewers.
    pub(super) fn and(mut self, destination: Destination, viewers: Option<Arc<Broadcast>>) -> Self {
        if let (Some(writer), Some(_)) = (&mut self.writer, &viewers) {
            writer.keep_cached();
        }
        Self {
            memory: destination.memory.map(|max_size| (Vec::new(), max_size)),
            sinks: destination.sinks,
            viewers: viewers.map_or(Viewers::Never, Viewers::NoneYet),
            ..self
        }
    }

    /// Ends when a live file gets its first viewer, which changes its `demand`.
    pub(super) fn first_viewer(&self) -> Option<impl Future<Output = ()>> {
        match &self.viewers {
            Viewers::NoneYet(broadcast) => Some(broadcast.first_viewer()),
            Viewers::Never | Viewers::Watching(_) => None,
        }
    }

    /// What the next read should be like, when `held` more of the file's bytes will come before it.
    /// Viewers are let in here, between two blocks.
    pub(super) fn demand(&mut self, held: usize) -> Demand {
        if let (Viewers::NoneYet(broadcast), Some(writer)) = (&self.viewers, &mut self.writer)
            && broadcast.is_wanted()
        {
            broadcast.open(writer);
            self.viewers = Viewers::Watching(Arc::clone(broadcast));
        }
        let is_watched = matches!(self.viewers, Viewers::Watching(_));
        let writer = self.writer.as_ref();
        Demand {
            position: Some(writer.map_or(0, |writer| writer.placement(held))),
            is_urgent: is_watched || !self.sinks.is_empty(),
            is_watched,
        }
    }

    /// Takes the file's next bytes. If they lie in `block`, they are written from there.
    pub(super) async fn write(&mut self, bytes: &[u8], block: &Block) -> Result<(), Problem> {
        self.size += bytes.len() as u64;
        self.hashers.update(bytes);
        if let Some((kept, max_size)) = &mut self.memory {
            if self.size > *max_size as u64 {
                let kind = ProblemKind::Form(ErrorKind::FileTooLarge);
                let detail =
                    format!("the file is larger than the limit of {max_size} bytes for it");
                return Err(Problem::of(kind, detail));
            }
            self.io.counters.copied.add(bytes.len());
            kept.extend_from_slice(bytes);
        }
        if let Viewers::Watching(broadcast) = &self.viewers {
            self.io.counters.copied.add(broadcast.add(bytes));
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
        let is_unseen = !self.shows_bytes() && self.hashers.is_empty();
        let Some(writer) = self.writer.as_mut().filter(|_| is_unseen) else {
            return Ok(None);
        };
        let moved = body.splice(writer).await?;
        self.size += moved.unwrap_or(0) as u64;
        Ok(moved)
    }

    /// Counts `size` bytes as written without seeing them, unless something needs to. `hashers` are
    /// the checksums that have seen them elsewhere.
    pub(super) fn skip(&mut self, size: u64, hashers: Hashers) -> bool {
        let has_sums = hashers.has_algorithms_of(&self.hashers);
        if self.shows_bytes() || !(has_sums || self.hashers.is_empty()) {
            return false;
        }
        self.size = size;
        if has_sums {
            self.hashers = hashers;
        }
        true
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

    fn shows_bytes(&self) -> bool {
        self.memory.is_some() || !self.sinks.is_empty() || !matches!(self.viewers, Viewers::Never)
    }
}
