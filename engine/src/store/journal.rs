//! The journal's segment files: reading their lines, and appending to the newest.
//!
//! Lines are appended a group at a time, and count only once the whole group is written and
//! synced. After a failure the group is cut off again, because a second fsync would report
//! success for pages that the first one lost.

use std::collections::HashMap;
use std::io::{self, BufRead, BufReader, Read, Seek, SeekFrom, Take};

use serde::{Deserialize, Serialize};

use super::{EventKind, Receipt};
use crate::io::{Dir, File};

const SEGMENT_LEN: u64 = if cfg!(test) { 2 << 10 } else { 64 << 20 };
const SUFFIX: &str = ".jsonl";

/// A place between two lines.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub(super) struct Position {
    /// The number of the segment's first event, which is also its name.
    pub(super) segment: u64,
    pub(super) offset: u64,
    /// The number of the event that follows.
    pub(super) seq: u64,
}

impl Position {
    pub(super) fn start_of(segment: u64) -> Self {
        Self {
            segment,
            offset: 0,
            seq: segment,
        }
    }
}

pub(super) fn segment_name(segment: u64) -> String {
    format!("{segment:020}{SUFFIX}")
}

/// The segments, oldest first.
pub(super) fn segments(journal: &Dir) -> io::Result<Vec<u64>> {
    let number = |name: &str| {
        name.strip_suffix(SUFFIX)?
            .parse()
            .ok()
            .filter(|&segment| segment_name(segment) == name)
    };
    Ok(journal
        .names()?
        .iter()
        .filter_map(|name| number(name.to_str()?))
        .collect())
}

/// The number of the last `reverted` event for each id that has one.
#[derive(Default)]
pub(super) struct Reversals(HashMap<String, u64>);

impl Reversals {
    pub(super) fn note(&mut self, event: &Receipt) {
        if event.event == EventKind::Reverted {
            self.0.insert(event.id.clone(), event.seq);
        }
    }

    /// Whether `event` is a reversal or comes before one. A later attempt with the same id stands.
    pub(super) fn cancel(&self, event: &Receipt) -> bool {
        self.0.get(&event.id).is_some_and(|&seq| event.seq <= seq)
    }
}

pub(super) enum Line {
    Event(Box<Receipt>),
    /// Not a whole line, or not an event.
    Damaged,
}

/// Reads one segment's lines.
pub(super) struct SegmentReader {
    file: BufReader<Take<std::fs::File>>,
    /// After an error, the start of the line that is being read.
    line: Vec<u8>,
    /// Just after the last line read.
    pub(super) position: Position,
}

impl SegmentReader {
    pub(super) fn open(journal: &Dir, position: Position) -> io::Result<Self> {
        let mut file = journal
            .open_to_read(&segment_name(position.segment))?
            .into_std();
        file.seek(SeekFrom::Start(position.offset))?;
        Ok(Self {
            file: BufReader::with_capacity(64 << 10, file.take(u64::MAX)),
            line: Vec::new(),
            position,
        })
    }

    /// Keeps even the buffer from what lies beyond `offset`, since that may be cut off and
    /// written again.
    pub(super) fn stop_at(&mut self, offset: u64) {
        let read = self.position.offset + (self.line.len() + self.file.buffer().len()) as u64;
        self.file.get_mut().set_limit(offset.saturating_sub(read));
    }

    pub(super) fn next(&mut self) -> io::Result<Option<Line>> {
        self.next_where(|_| true)
    }

    /// Passes quickly over lines that cannot be a `reverted` event.
    pub(super) fn next_reversal(&mut self) -> io::Result<Option<Line>> {
        let word = memchr::memmem::Finder::new(b"\"reverted\"");
        self.next_where(|line| word.find(line).is_some())
    }

    fn next_where(&mut self, wanted: impl Fn(&[u8]) -> bool) -> io::Result<Option<Line>> {
        loop {
            self.file.read_until(b'\n', &mut self.line)?;
            if self.line.is_empty() {
                return Ok(None);
            }
            self.position.offset += self.line.len() as u64;
            let line = wanted(&self.line).then(|| self.parse());
            self.line.clear();
            if line.is_some() {
                return Ok(line);
            }
        }
    }

    fn parse(&mut self) -> Line {
        let event = self
            .line
            .strip_suffix(b"\n")
            .and_then(|json| serde_json::from_slice::<Box<Receipt>>(json).ok());
        // An id becomes a name in staging/.
        let Some(event) =
            event.filter(|event| event.id.bytes().all(|byte| byte.is_ascii_alphanumeric()))
        else {
            return Line::Damaged;
        };
        self.position.seq = event.seq.saturating_add(1);
        Line::Event(event)
    }
}

pub(super) struct Journal {
    file: File,
    /// The end of the lines that count.
    end: Position,
    /// Whether bytes of a failed group may lie beyond the end.
    damaged: bool,
    /// Whether this segment may take no more lines.
    sealed: bool,
}

impl Journal {
    /// Carries on at `end`, which must be the end of the newest segment, or makes that segment.
    pub(super) fn resume(dir: &Dir, end: Position) -> io::Result<Self> {
        let name = segment_name(end.segment);
        let file = match dir.open_to_write(&name) {
            Err(error) if error.kind() == io::ErrorKind::NotFound => dir.create(&name)?,
            other => other?,
        };
        dir.sync()?;
        Ok(Self {
            file,
            end,
            damaged: false,
            sealed: false,
        })
    }

    pub(super) fn end(&self) -> Position {
        self.end
    }

    pub(super) fn is_damaged(&self) -> bool {
        self.damaged
    }

    /// Numbers `events` and appends them. After an error none of them counts, provided that
    /// `repair` succeeds before the process ends.
    pub(super) fn append<'a>(
        &mut self,
        dir: &Dir,
        events: impl Iterator<Item = &'a mut Receipt>,
        sync: bool,
    ) -> io::Result<()> {
        self.repair(sync)?;
        if self.sealed || self.end.offset >= SEGMENT_LEN {
            self.start_segment(dir)?;
        }
        let (mut lines, mut seq) = (Vec::with_capacity(4096), self.end.seq);
        for event in events {
            event.seq = seq;
            seq += 1;
            serde_json::to_writer(&mut lines, event)?;
            lines.push(b'\n');
        }
        self.damaged = true;
        self.file.write_at(&lines, self.end.offset)?;
        if sync {
            // What a failed sync leaves in the cache cannot be trusted to match the disk.
            self.file.sync().inspect_err(|_| self.sealed = true)?;
        }
        self.damaged = false;
        self.end = Position {
            offset: self.end.offset + lines.len() as u64,
            seq,
            ..self.end
        };
        Ok(())
    }

    /// Cuts off what a failed `append` left.
    pub(super) fn repair(&mut self, sync: bool) -> io::Result<()> {
        if self.damaged {
            self.file.truncate(self.end.offset)?;
            if sync {
                self.file.sync()?;
            }
            self.damaged = false;
        }
        Ok(())
    }

    /// An empty segment has the new one's name, and is simply opened again.
    pub(super) fn start_segment(&mut self, dir: &Dir) -> io::Result<()> {
        // The new segment may exist even if this fails, and then the old one must not grow.
        self.sealed = true;
        *self = Self::resume(dir, Position::start_of(self.end.seq))?;
        Ok(())
    }
}
