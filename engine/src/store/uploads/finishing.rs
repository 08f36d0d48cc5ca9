//! Makes sure that a finished upload gets exactly one journal line.
//!
//! The line and the upload's record cannot be written in one step. So a note in
//! `resumable/finishing/` comes first, with the id that the line would have. Whoever finds a note
//! later looks in the journal for what came of it. An upload that is meant to come in one request
//! has the same in its record from the start.

use std::ffi::{OsStr, OsString};
use std::io;
use std::sync::Arc;

use serde::{Deserialize, Serialize};

use super::UploadId;
use crate::Receipt;
use crate::store::EventKind;
use crate::store::commit::undecided::UndecidedRequests;
use crate::store::journal::checkpoint;
use crate::store::journal::segments::{self, Line, Position, SegmentReader};
use crate::store::layout::Layout;

/// How to find the line of a request that may commit an upload.
#[derive(Clone, Debug, Serialize, Deserialize)]
pub(crate) struct Attempt {
    request: String,
    /// A place in the journal before the line, if there is one.
    after: Option<Position>,
}

#[derive(Serialize, Deserialize)]
pub(super) struct Note {
    #[serde(flatten)]
    pub(super) attempt: Attempt,
    pub(super) length: u64,
}

/// Holds a note for each upload whose commit has been attempted.
pub(super) struct Notes {
    layout: Arc<Layout>,
    undecided: Arc<UndecidedRequests>,
}

impl Notes {
    pub(super) fn new(layout: &Arc<Layout>, undecided: &Arc<UndecidedRequests>) -> Self {
        Self {
            layout: Arc::clone(layout),
            undecided: Arc::clone(undecided),
        }
    }

    /// Must come before that request's commit.
    pub(super) fn attempt(&self, request: String) -> io::Result<Attempt> {
        let after = checkpoint::read(&self.layout)?;
        Ok(Attempt { request, after })
    }

    pub(super) fn write(
        &self,
        id: &UploadId,
        request: String,
        length: u64,
        sync: bool,
    ) -> io::Result<()> {
        let attempt = self.attempt(request)?;
        let note = Note { attempt, length };
        self.layout
            .finishing
            .write_whole(id.as_str(), &serde_json::to_vec(&note)?, sync)
    }

    /// `None` if the upload has no note, and an inner error if its note cannot be parsed.
    pub(super) fn read(&self, id: &UploadId) -> io::Result<Option<serde_json::Result<Note>>> {
        let json = self.layout.finishing.read(id.as_str())?;
        Ok(json.map(|json| serde_json::from_slice(&json)))
    }

    pub(super) fn names(&self) -> io::Result<Vec<OsString>> {
        self.layout.finishing.names()
    }

    pub(super) fn remove(&self, name: impl AsRef<OsStr>) -> io::Result<()> {
        self.layout.finishing.remove(name.as_ref())
    }

    /// Fails while the journal may yet change its word on the attempt.
    pub(super) fn check_decided(&self, attempt: &Attempt) -> io::Result<()> {
        if self.undecided.has(&attempt.request) {
            return Err(io::Error::other(
                "an earlier attempt to finish the upload is still being undone",
            ));
        }
        Ok(())
    }

    pub(super) fn find_receipt(&self, attempt: &Attempt) -> io::Result<Option<Receipt>> {
        let mut found = None;
        for segment in segments::numbers(&self.layout.journal)? {
            let start = match attempt.after {
                Some(after) if segment < after.segment => continue,
                Some(after) if segment == after.segment => after,
                _ => Position::start_of(segment),
            };
            let mut reader = match SegmentReader::open(&self.layout.journal, start) {
                // It has been archived since it was listed.
                Err(error) if error.kind() == io::ErrorKind::NotFound => continue,
                other => other?,
            };
            while let Some(line) = reader.next()? {
                if let Line::Event(event) = line
                    && event.id == attempt.request
                {
                    found = (event.event == EventKind::Stored).then_some(*event);
                }
            }
        }
        Ok(found)
    }
}
