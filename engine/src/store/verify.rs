//! Checks a store against its journal, changing nothing.
//!
//! The journal's events and the files that are there are sorted together by path, in a temporary
//! file, so a store of any size takes little memory.

use std::collections::BTreeMap;
use std::io;
use std::os::unix::ffi::OsStrExt;
use std::path::Path;
use std::sync::Arc;

use rustix::fs::{FileType, MemfdFlags, memfd_create};

use super::journal::segments::{self, Line, Position, Reversals, SegmentReader, segment_name};
use super::layout::has_known_format;
use super::path::tree::{Found, Tree, open_file};
use super::{EventKind, Receipt, StoreError, StorePath, StoredFile};
use crate::checksum::{Checksum, Hashers, Sums};
use crate::io::{Area, Dir, NameKind, Seam, SortedSet};

/// Ends the path in a record. It sorts before all that a path can have.
const END_OF_PATH: u8 = 1;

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

/// One entry of a [`Verification`]'s lists.
#[derive(Clone, Debug, PartialEq, Eq)]
pub enum Finding {
    /// One of [`differences`](Verification::differences).
    Difference(Difference),
    /// One of [`absent`](Verification::absent).
    Absent(StorePath),
    /// One of [`unlisted`](Verification::unlisted).
    Unlisted(String),
}

/// Compares every file in the store in `dir` with the last journal event that names it, by size
/// and by the checksums that the event has. Blocks.
///
/// It takes no lock. Beside a running server, or after a crash and before the next start, the
/// latest requests may show as differences.
pub fn verify(dir: impl AsRef<Path>) -> Result<Verification, StoreError> {
    let (mut differences, mut absent, mut unlisted) = (Vec::new(), Vec::new(), Vec::new());
    let counts = verify_each(dir, |finding| match finding {
        Finding::Difference(difference) => differences.push(difference),
        Finding::Absent(path) => absent.push(path),
        Finding::Unlisted(path) => unlisted.push(path),
    })?;
    Ok(Verification {
        differences,
        absent,
        unlisted,
        ..counts
    })
}

/// As [`verify`], in bounded memory: the lists stay empty, and `report` gets their entries, one list
/// after another.
pub fn verify_each(
    dir: impl AsRef<Path>,
    mut report: impl FnMut(Finding),
) -> Result<Verification, StoreError> {
    let dir = dir.as_ref();
    let failed = |source| StoreError::io(dir, "read", source);
    let root = Arc::new(Dir::open(dir, Seam::default()).map_err(failed)?);
    if !has_known_format(&root, dir)? {
        return Err(StoreError::NotAStore {
            dir: dir.to_owned(),
            reason: "it has no FORMAT file",
        });
    }
    let mut check = || {
        let mut check = Check {
            files: &Area::new(&root, "files"),
            counts: Verification::default(),
            report: &mut report,
            paths: Sorter::new()?,
            absent: Sorter::new()?,
            unlisted: Sorter::new()?,
        };
        check.run(&Area::new(&root, "journal"))?;
        Ok(check.counts)
    };
    check().map_err(failed)
}

/// A set in the folder for temporary files, or in memory if that takes none.
struct Sorter(SortedSet);

impl Sorter {
    fn new() -> io::Result<Self> {
        let in_memory = |_| memfd_create("verify", MemfdFlags::CLOEXEC).map(Into::into);
        Ok(Self(SortedSet::new(
            tempfile::tempfile().or_else(in_memory)?,
        )))
    }

    fn insert(&mut self, record: &[u8]) -> io::Result<()> {
        self.0.insert(record).map_err(|error| {
            let folder = std::env::temp_dir();
            let detail =
                format!("its paths cannot be sorted in {folder:?}, which TMPDIR sets: {error}");
            io::Error::new(error.kind(), detail)
        })
    }
}

/// What an event says of a file: its size and checksums, or `None` if it was deleted.
type Said = Option<(Option<u64>, Option<BTreeMap<String, String>>)>;

struct Check<'a> {
    files: &'a Area,
    counts: Verification,
    report: &'a mut dyn FnMut(Finding),
    /// A path that is there, and after it each mention of it: its number, and what is [`Said`].
    paths: Sorter,
    absent: Sorter,
    /// With slashes first in their order, which is that of a walk through the folders.
    unlisted: Sorter,
}

impl Check<'_> {
    fn run(&mut self, journal: &Area) -> io::Result<()> {
        self.read_journal(journal)?;
        if let Some(top) = self.files.find()? {
            self.walk(&top, b"")?;
        }
        let mut records = self.paths.0.after(b"")?.peekable();
        while let Some(record) = records.next().transpose()? {
            let end = memchr::memchr(END_OF_PATH, &record).unwrap_or_default();
            let (path, mention) = (&record[..end], &record[end + 1..]);
            let is_last =
                !matches!(records.peek(), Some(Ok(next)) if next.starts_with(&record[..=end]));
            match mention.get(16..) {
                _ if !is_last => {}
                Some(said) => self.judge(&store_path(path)?, serde_json::from_slice(said)?)?,
                None => self.note_unlisted(path)?,
            }
        }
        for path in self.absent.0.after(b"")? {
            (self.report)(Finding::Absent(store_path(&path?)?));
        }
        for path in self.unlisted.0.after(b"")? {
            let path: Vec<_> = path?.into_iter().map(slash_in_place).collect();
            (self.report)(Finding::Unlisted(String::from_utf8_lossy(&path).into()));
        }
        Ok(())
    }

    fn read_journal(&mut self, journal: &Area) -> io::Result<()> {
        // A reversal comes after the event that it cancels, so they are collected first.
        let mut reverted = Reversals::default();
        for segment in segments::numbers(journal)? {
            let mut reader = SegmentReader::open(journal, Position::start_of(segment))?;
            while let Some(line) = reader.next_reversal()? {
                if let Line::Event(event) = line {
                    reverted.note(&event);
                }
            }
        }
        let mut mentions = 0_u64;
        let mut note = |event: Receipt| {
            self.counts.events += 1;
            let files = (!reverted.cancel(&event)).then_some(event.files);
            files.into_iter().flatten().try_for_each(|file| {
                mentions += 1;
                let number = format!("{mentions:016x}");
                let path = file.path.as_str().as_bytes();
                let mut record = [path, &[END_OF_PATH], number.as_bytes()].concat();
                let said: Said =
                    (event.event == EventKind::Stored).then_some((file.size, file.checksums));
                serde_json::to_writer(&mut record, &said)?;
                self.paths.insert(&record)
            })
        };
        each_event(journal, self.report, &mut note)
    }

    fn walk(&mut self, dir: &Dir, prefix: &[u8]) -> io::Result<()> {
        dir.each_name(|name, kind| {
            let path = [prefix, name.as_bytes()].concat();
            match name.to_str() {
                Some(name)
                    if matches!(kind, FileType::Directory | FileType::Unknown)
                        && dir.entry(name)? == NameKind::Folder =>
                {
                    self.walk(&dir.folder(name)?, &[&path[..], b"/"].concat())
                }
                _ if path.contains(&END_OF_PATH) => self.note_unlisted(&path),
                _ => self.paths.insert(&[&path[..], &[END_OF_PATH]].concat()),
            }
        })
    }

    fn note_unlisted(&mut self, path: &[u8]) -> io::Result<()> {
        let record: Vec<_> = path.iter().copied().map(slash_first).collect();
        self.unlisted.insert(&record)
    }

    /// Holds what is at `path` against what its last event has `said`.
    fn judge(&mut self, path: &StorePath, said: Said) -> io::Result<()> {
        let file = said.map(|(size, checksums)| StoredFile {
            size,
            checksums,
            ..StoredFile::at(path.clone())
        });
        let difference = match (Tree::new(self.files).inspect(path)?, &file) {
            (Found::File(stat), Some(file)) => self.compare(file, stat.st_size as u64),
            (Found::File(_), None) => Some("it was deleted, but is there".into()),
            (Found::Other, Some(_)) => Some("it is not a plain file".into()),
            (_, Some(_)) => return self.absent.insert(path.as_str().as_bytes()),
            (_, None) => None,
        };
        if let Some(detail) = difference {
            let path = format!("files/{path}");
            (self.report)(Finding::Difference(Difference { path, detail }));
        }
        Ok(())
    }

    fn compare(&mut self, file: &StoredFile, size: u64) -> Option<String> {
        if size != file.size() {
            return Some(format!(
                "it has {size} bytes, and the journal says {}",
                file.size()
            ));
        }
        let sums = match hash(self.files, file) {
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
        self.counts.checksummed += u64::from(!sums.is_empty());
        self.counts.intact += 1;
        None
    }
}

fn each_event(
    journal: &Area,
    report: &mut dyn FnMut(Finding),
    visit: &mut dyn FnMut(Receipt) -> io::Result<()>,
) -> io::Result<()> {
    let mut next_seq = None;
    for segment in segments::numbers(journal)? {
        let mut reader = SegmentReader::open(journal, Position::start_of(segment))?;
        let mut number = 0;
        while let Some(line) = reader.next()? {
            number += 1;
            let mut differs = |detail| {
                let path = format!("journal/{}", segment_name(segment));
                report(Finding::Difference(Difference { path, detail }));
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
            visit(*event)?;
        }
    }
    Ok(())
}

fn store_path(bytes: &[u8]) -> io::Result<StorePath> {
    let path = StorePath::new(&String::from_utf8_lossy(bytes));
    path.map_err(|problem| io::Error::other(problem.to_string()))
}

fn slash_first(byte: u8) -> u8 {
    match byte {
        b'/' => 1,
        ..b'/' => byte + 1,
        _ => byte,
    }
}

/// Undoes [`slash_first`].
fn slash_in_place(byte: u8) -> u8 {
    match byte {
        1 => b'/',
        2..=b'/' => byte - 1,
        _ => byte,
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
