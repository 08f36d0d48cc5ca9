//! Makes sure that a finished upload gets exactly one journal line.
//!
//! The line and the upload's record cannot be written in one step. So a note in
//! `resumable/finishing/` comes first, with the id that the line would have. Whoever finds a note
//! later looks in the journal for what came of it.

use std::io;

use serde::{Deserialize, Serialize};

use super::{UploadId, UploadRecord, Uploads};
use crate::Receipt;
use crate::io::Entry;
use crate::store::journal::{self, Line, Position, SegmentReader};
use crate::store::staging::staged_name;
use crate::store::{EventKind, checkpoint};

#[derive(Serialize, Deserialize)]
struct Note {
    request: String,
    length: u64,
    /// A place in the journal before the line, if there is one.
    after: Option<Position>,
}

impl Uploads {
    /// Must come before the commit of the upload's `length` bytes by the request with this id.
    pub(crate) fn note_attempt(
        &self,
        id: &UploadId,
        request: String,
        length: u64,
    ) -> io::Result<()> {
        let note = Note {
            request,
            length,
            after: checkpoint::read(&self.layout)?,
        };
        self.finishing
            .write_whole(id.as_str(), &serde_json::to_vec(&note)?, self.sync)
    }

    /// Saves the record of an upload that has been committed, and lets go of its data.
    pub(crate) fn conclude(&self, id: &UploadId, record: &UploadRecord) -> io::Result<()> {
        self.save(id, record)?;
        self.remove_remains(id)
    }

    /// Deals with the upload's note, if it has one.
    pub(super) fn settle(&self, id: &UploadId) -> io::Result<()> {
        let Some(json) = self.finishing.read(id.as_str())? else {
            return Ok(());
        };
        if let (Ok(note), Some(mut record)) =
            (serde_json::from_slice::<Note>(&json), self.read(id)?)
        {
            // The committer removes the staged name only when the journal has its last word.
            if self.layout.staging.entry(&staged_name(&note.request, 0))? != Entry::Absent {
                return Err(io::Error::other(
                    "an earlier attempt to finish the upload is still being undone",
                ));
            }
            if let Some(receipt) = record
                .receipt
                .take()
                .map_or_else(|| self.find_receipt(&note), |receipt| Ok(Some(receipt)))?
            {
                record.finish(receipt, note.length, self.next_expiry());
                return self.conclude(id, &record);
            }
        }
        self.finishing.remove(id.as_str())
    }

    /// At start, while the lines that notes speak of are sure to be in the journal still.
    pub(super) fn settle_all(&self) -> io::Result<()> {
        for name in self.finishing.names()? {
            match name.to_str().and_then(UploadId::parse) {
                // One upload must not keep the store shut, nor must a full disk. The next request for
                // the upload tries again.
                Some(id) => {
                    if let Err(error) = self.settle(&id) {
                        tracing::warn!(
                            "cannot tell whether a resumable upload was stored: {error}"
                        );
                    }
                }
                None => self.finishing.remove(name)?,
            }
        }
        Ok(())
    }

    fn find_receipt(&self, note: &Note) -> io::Result<Option<Receipt>> {
        let mut found = None;
        for segment in journal::segments(&self.layout.journal)? {
            let start = match note.after {
                Some(after) if segment < after.segment => continue,
                Some(after) if segment == after.segment => after,
                _ => Position::start_of(segment),
            };
            let mut reader = SegmentReader::open(&self.layout.journal, start)?;
            while let Some(line) = reader.next()? {
                if let Line::Event(event) = line
                    && event.id == note.request
                {
                    found = (event.event == EventKind::Stored).then_some(*event);
                }
            }
        }
        Ok(found)
    }
}
