//! Checks a store against its journal, changing nothing.

use std::collections::BTreeMap;
use std::io;
use std::path::Path;
use std::sync::Arc;

use super::journal::segments::{self, Line, Position, Reversals, SegmentReader, segment_name};
use super::layout::has_known_format;
use super::path::tree::{Found, Tree, open_file};
use super::{EventKind, Receipt, StoreError, StorePath, StoredFile};
use crate::checksum::{Checksum, Hashers, Sums};
use crate::io::{Area, Dir, NameKind, Seam};

/// What [`verify`] found.
#[derive(Clone, Debug, Default)]
#[non_exhaustive]
pub struct Verification {
    /// The events in the journal.
    pub events: u64,
    /// The files that match their last event.
    pub intact: u64,
    /// How many of those were compared by a checksum, not only by size.
    pub checksummed: u64,
    /// What contradicts the journal.
    pub differences: Vec<Difference>,
    /// Stored files that are no longer there. Users may move or delete files, so this is no fault.
    pub absent: Vec<StorePath>,
    /// Files that no event names, such as those older than the oldest journal segment.
    pub unlisted: Vec<String>,
}

/// One way in which a store contradicts its journal.
#[derive(Clone, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub struct Difference {
    /// The file, relative to the store's folder.
    pub path: String,
    /// What is wrong, in words.
    pub detail: String,
}

/// Compares every file in the store in `dir` with the last journal event that names it, by size
/// and by the checksums that the event has. Blocks.
///
/// It takes no lock. Beside a running server, or after a crash and before the next start, the
/// latest requests may show as differences.
pub fn verify(dir: impl AsRef<Path>) -> Result<Verification, StoreError> {
    let dir = dir.as_ref();
    let failed = |source| StoreError::io(dir, "read", source);
    let root = Arc::new(Dir::open(dir, Seam::default()).map_err(failed)?);
    if !has_known_format(&root, dir)? {
        return Err(StoreError::NotAStore {
            dir: dir.to_owned(),
            reason: "it has no FORMAT file",
        });
    }
    let mut found = Verification::default();
    found
        .check(&Area::new(&root, "journal"), &Area::new(&root, "files"))
        .map_err(failed)?;
    Ok(found)
}

/// What the journal says of each path: its file, or `None` if it was deleted.
type LastEvents = BTreeMap<StorePath, Option<StoredFile>>;

impl Verification {
    fn check(&mut self, journal: &Area, files: &Area) -> io::Result<()> {
        let expected = self.read_journal(journal)?;
        for (path, file) in &expected {
            let difference = match (Tree::new(files).inspect(path)?, file) {
                (Found::File(stat), Some(file)) => self.compare(files, file, stat.st_size as u64),
                (Found::File(_), None) => Some("it was deleted, but is there".into()),
                (Found::Other, Some(_)) => Some("it is not a plain file".into()),
                (_, Some(_)) => {
                    self.absent.push(path.clone());
                    None
                }
                (_, None) => None,
            };
            self.differences.extend(difference.map(|detail| Difference {
                path: format!("files/{path}"),
                detail,
            }));
        }
        let top = files.find()?;
        top.map_or(Ok(()), |top| self.find_unlisted(&top, "", &expected))
    }

    fn read_journal(&mut self, journal: &Area) -> io::Result<LastEvents> {
        // A reversal comes after the event that it cancels, so they are collected first.
        let mut reverted = Reversals::default();
        Self::default().each_event(journal, |event| reverted.note(&event))?;
        let mut expected = LastEvents::new();
        self.each_event(journal, |event| {
            if reverted.cancel(&event) {
                return;
            }
            for file in event.files {
                let kept = (event.event == EventKind::Stored).then(|| StoredFile {
                    size: file.size,
                    checksums: file.checksums,
                    ..StoredFile::at(file.path.clone())
                });
                expected.insert(file.path, kept);
            }
        })?;
        Ok(expected)
    }

    fn each_event(&mut self, journal: &Area, mut visit: impl FnMut(Receipt)) -> io::Result<()> {
        let mut next_seq = None;
        for segment in segments::numbers(journal)? {
            let mut reader = SegmentReader::open(journal, Position::start_of(segment))?;
            let mut number = 0;
            while let Some(line) = reader.next()? {
                number += 1;
                let mut differs = |detail| {
                    self.differences.push(Difference {
                        path: format!("journal/{}", segment_name(segment)),
                        detail,
                    })
                };
                let Line::Event(event) = line else {
                    differs(format!("line {number} is not an event"));
                    continue;
                };
                if let Some(seq) = next_seq
                    .replace(reader.position.seq)
                    .filter(|&seq| seq != event.seq)
                {
                    differs(format!(
                        "line {number} has event {}, where {seq} is due",
                        event.seq
                    ));
                }
                self.events += 1;
                visit(*event);
            }
        }
        Ok(())
    }

    fn compare(&mut self, files: &Area, file: &StoredFile, size: u64) -> Option<String> {
        if size != file.size() {
            return Some(format!(
                "it has {size} bytes, and the journal says {}",
                file.size()
            ));
        }
        let sums = match hash(files, file) {
            Ok(sums) => sums.to_hex(),
            Err(error) => return Some(format!("it cannot be read: {error}")),
        };
        for (algorithm, actual) in &sums {
            let recorded = file.checksums.as_ref()?.get(algorithm)?;
            if actual != recorded {
                return Some(format!(
                    "its {algorithm} is {actual}, and the journal says {recorded}"
                ));
            }
        }
        self.checksummed += u64::from(!sums.is_empty());
        self.intact += 1;
        None
    }

    fn find_unlisted(&mut self, dir: &Dir, prefix: &str, expected: &LastEvents) -> io::Result<()> {
        for name in dir.names()? {
            let path = format!("{prefix}{}", name.to_string_lossy());
            match name.to_str() {
                Some(name) if dir.entry(name)? == NameKind::Folder => {
                    self.find_unlisted(&dir.folder(name)?, &(path + "/"), expected)?
                }
                _ if StorePath::new(&path).is_ok_and(|path| expected.contains_key(&path)) => {}
                _ => self.unlisted.push(path),
            }
        }
        Ok(())
    }
}

/// Computes the checksums that the journal has for `file`.
fn hash(files: &Area, file: &StoredFile) -> io::Result<Sums> {
    let is_recorded = |&algorithm: &Checksum| file.checksum(algorithm).is_some();
    let mut hashers = Hashers::new(Checksum::ALL.into_iter().filter(is_recorded));
    if hashers.is_empty() {
        return Ok(Sums::default());
    }
    let opened = open_file(files, &file.path)?.ok_or(io::ErrorKind::NotFound)?;
    opened.each_piece(0..file.size(), |piece, _| {
        hashers.update(piece);
        Ok(())
    })?;
    Ok(hashers.finish())
}
