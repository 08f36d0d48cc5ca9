//! The file being read: takes its bytes to each of the places that the handler chose.

use std::rc::Rc;

use super::destination::AnySink;
use super::digest::Claimed;
use super::{Destination, PartEnd, Request};
use crate::Problem;
use crate::checksum::Hashers;
use crate::form::PartHead;
use crate::io::{Block, Writer};
use crate::problem::Kind;
use crate::store::{Rule, StorePath, StoredFile};

pub(crate) struct OpenFile {
    pub(crate) head: PartHead,
    pub(crate) size: u64,
    pub(crate) writer: Option<Writer>,
    memory: Option<(Vec<u8>, usize)>,
    sinks: Vec<Box<dyn AnySink>>,
    hashers: Hashers,
    claimed: Claimed,
}

impl OpenFile {
    pub(crate) fn new(
        request: &Request,
        head: PartHead,
        destination: Destination,
        claimed: Claimed,
    ) -> Self {
        Self {
            head,
            size: 0,
            writer: None,
            memory: destination.memory.map(|max_size| (Vec::new(), max_size)),
            sinks: destination.sinks,
            hashers: Hashers::new(
                request
                    .checksums
                    .iter()
                    .copied()
                    .chain(claimed.algorithms()),
            ),
            claimed,
        }
    }

    /// The writer, if nothing else needs to see the bytes.
    pub(crate) fn sole_writer(&mut self) -> Option<&mut Writer> {
        self.writer
            .as_mut()
            .filter(|_| self.memory.is_none() && self.sinks.is_empty() && self.hashers.is_empty())
    }

    /// Counts `size` bytes as written without seeing them, if nothing needs to. `hashers` are
    /// those that have seen them elsewhere.
    pub(crate) fn skip(&mut self, size: u64, hashers: Option<Hashers>) -> bool {
        let hashers = hashers.filter(|hashers| hashers.has_algorithms_of(&self.hashers));
        if self.memory.is_some()
            || !self.sinks.is_empty()
            || (hashers.is_none() && !self.hashers.is_empty())
        {
            return false;
        }
        (self.size, self.hashers) = (size, hashers.unwrap_or_default());
        true
    }

    pub(crate) fn memory(&self) -> usize {
        self.memory.as_ref().map_or(0, |(bytes, _)| bytes.len())
    }

    pub(crate) async fn write(
        &mut self,
        request: &Request,
        bytes: &[u8],
        block: Option<&Rc<Block>>,
    ) -> Result<(), Problem> {
        self.size += bytes.len() as u64;
        self.hashers.update(bytes);
        if let Some((kept, max_size)) = &mut self.memory {
            if self.size > *max_size as u64 {
                return Err(Problem::of(
                    Kind::FileTooLarge,
                    format!("the file is larger than the limit of {max_size} bytes for it"),
                ));
            }
            request.context.io.counters.copied.add(bytes.len());
            kept.extend_from_slice(bytes);
        }
        for sink in &mut self.sinks {
            sink.write(bytes).await?;
        }
        match &mut self.writer {
            Some(writer) => writer.push(bytes, block).await.map_err(Problem::storage),
            None => Ok(()),
        }
    }

    /// Checks the client's digests and ends the sinks. The writer is the caller's to finish.
    pub(crate) async fn finish(self) -> Result<PartEnd, Problem> {
        let sums = self.hashers.finish();
        self.claimed.verify(&sums)?;
        for sink in self.sinks {
            sink.finish().await?;
        }
        Ok(PartEnd {
            head: self.head,
            size: self.size,
            checksums: sums.to_hex(),
            bytes: self.memory.map(|(bytes, _)| bytes),
        })
    }
}

/// The path that a file will have, and what happens if another is there.
pub(crate) struct Placement {
    pub(crate) path: StorePath,
    pub(crate) rule: Rule,
}

impl PartEnd {
    /// The file's entry in a receipt.
    pub(crate) fn describe(&self, path: StorePath) -> StoredFile {
        let head = &self.head;
        StoredFile {
            field: Some(head.name().to_owned()),
            filename: Some(head.filename().unwrap_or_default().to_owned()),
            client_path: head.client_path().map(str::to_owned),
            content_type: Some(
                head.content_type()
                    .unwrap_or("application/octet-stream")
                    .to_owned(),
            ),
            content_id: head.content_id().map(str::to_owned),
            size: Some(self.size),
            checksums: Some(self.checksums.clone()),
            ..StoredFile::at(path)
        }
    }
}
