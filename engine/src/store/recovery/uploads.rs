//! Finds the resumable uploads that have a journal line, but whose records do not say so yet.

use std::collections::HashMap;
use std::io;
use std::sync::Arc;

use serde::Deserialize;

use super::obstacle::is_permanent;
use crate::io::{Area, Privacy};
use crate::store::journal::segments::{self, Line, Position, SegmentReader};
use crate::store::layout::Layout;
use crate::store::{EventKind, Receipt, StoredFile, UploadId, UploadRecord, Uploads};

pub(in crate::store) struct FinishedUploads<'a> {
    layout: &'a Layout,
    /// The uploads that have records, by their digests. They are listed when a line first names one.
    ids: Option<HashMap<String, UploadId>>,
    /// By the ids of the requests that finished them.
    found: HashMap<String, (UploadId, UploadRecord)>,
    /// Whether a record has its receipt already, though perhaps only in the page cache.
    needs_sync: bool,
}

impl<'a> FinishedUploads<'a> {
    pub(super) fn new(layout: &'a Layout) -> Self {
        Self {
            layout,
            ids: None,
            found: HashMap::new(),
            needs_sync: false,
        }
    }

    /// Must see the journal's events in order.
    pub(super) fn note(&mut self, event: &Receipt) -> io::Result<()> {
        if event.event == EventKind::Reverted {
            self.found.remove(&event.id);
        } else if let Some(upload) = &event.upload {
            if self.ids.is_none() {
                let ids = record_ids(self.layout)?.into_iter();
                self.ids = Some(ids.map(|id| (id.digest(), id)).collect());
            }
            if let Some(id) = self.ids.as_ref().and_then(|ids| ids.get(&upload.id)) {
                self.finish(id.clone(), event, Some(upload.size));
            }
        }
        Ok(())
    }

    fn finish(&mut self, id: UploadId, event: &Receipt, size: Option<u64>) {
        let mut record = match UploadRecord::read(&self.layout.resumable, &id) {
            Ok(Some(record)) if record.receipt.is_some() => return self.needs_sync = true,
            Ok(Some(record)) => record,
            Ok(None) => return,
            // One upload must not keep the store shut, nor be stored again if its record comes back.
            Err(error) => {
                tracing::warn!("a finished upload gets a new record: {error}");
                UploadRecord {
                    folder: event.files.first().and_then(|file| file.path.parent()),
                    must_rewrite: true,
                    ..UploadRecord::default()
                }
            }
        };
        let size = (size.or(record.length)).or(event.files.first().map(StoredFile::size));
        record.finish(event.clone(), size.unwrap_or(record.offset));
        self.found.insert(event.id.clone(), (id, record));
    }

    /// For a store whose lines do not name their uploads. There an upload names the request that
    /// may have committed it, in its record or in a note. The journal is read once for all of them.
    pub(super) fn find_unnamed(&mut self) -> io::Result<()> {
        let (layout, notes) = (self.layout, notes(self.layout)?);
        let mut attempts = HashMap::new();
        for id in record_ids(layout)? {
            let attempt = match read_attempt(layout, &notes, &id) {
                Err(error) if is_permanent(&error) => None,
                other => other?,
            };
            if let Some(attempt) = attempt {
                attempts.insert(attempt.request.clone(), (id, attempt));
            }
        }
        let first_segment = |(_, attempt): &(_, Attempt)| attempt.after.map_or(0, |at| at.segment);
        let first = attempts.values().map(first_segment).min();
        let mut numbers = segments::numbers(&layout.journal)?;
        numbers.retain(|&segment| first.is_some_and(|first| segment >= first));
        for segment in numbers {
            let mut reader = SegmentReader::open(&layout.journal, Position::start_of(segment))?;
            while let Some(line) = reader.next()? {
                let Line::Event(event) = line else { continue };
                match attempts.get(&event.id) {
                    Some(_) if event.event == EventKind::Reverted => self.note(&event)?,
                    Some((id, attempt)) => self.finish(id.clone(), &event, attempt.length),
                    None => {}
                }
            }
        }
        Ok(())
    }

    /// Writes their records. False if that has to be tried again later, as on a full disk.
    pub(in crate::store) fn write(self, uploads: &Uploads) -> io::Result<bool> {
        if self.needs_sync {
            self.layout.resumable.open()?.sync_file_system()?;
        }
        for (id, mut record) in self.found.into_values() {
            record.expires_at_ms = uploads.next_expiry();
            uploads.finishes.insert(id, record);
        }
        uploads.write_finished();
        Ok(uploads.finishes.first_needed() == u64::MAX)
    }
}

/// The folder in `resumable/` of a store whose lines do not name their uploads.
const NOTES: &str = "finishing";

#[derive(Deserialize)]
struct Attempt {
    request: String,
    /// A place in the journal before the request's line, if there is one.
    after: Option<Position>,
    length: Option<u64>,
}

fn read_attempt(layout: &Layout, notes: &Area, id: &UploadId) -> io::Result<Option<Attempt>> {
    if let Some(note) = notes.read(id.as_str())? {
        return Ok(serde_json::from_slice(&note).ok());
    }
    let keys = UploadRecord::read_keys(&layout.resumable, id)?;
    Ok(keys.and_then(|keys| Attempt::deserialize(keys.get("attempt")?).ok()))
}

pub(super) fn notes(layout: &Layout) -> io::Result<Arc<Area>> {
    Ok(Area::private(
        &layout.resumable.open()?,
        NOTES,
        Privacy::Owner,
    ))
}

/// If this fails, the next start only looks the notes up again.
pub(super) fn remove_notes(layout: &Layout) -> io::Result<()> {
    let notes = notes(layout)?;
    if notes.find()?.is_some() {
        (notes.names()?.iter()).try_for_each(|name| notes.remove(name))?;
        layout.resumable.open()?.remove_folder(NOTES)?;
    }
    Ok(())
}

pub(super) fn record_ids(layout: &Layout) -> io::Result<Vec<UploadId>> {
    let names = layout.resumable.names()?;
    let files = names.iter().filter_map(|name| UploadId::of_file(name));
    Ok(Vec::from_iter(
        files.filter(|own| own.1 == "json").map(|own| own.0),
    ))
}
