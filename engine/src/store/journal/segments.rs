//! The journal's segment files: reading their lines, and appending to the newest.
//!
//! Lines are appended a group at a time, and count only once the whole group is written and
//! synced. After a failure the group is cut off again, because a second fsync would report
//! success for pages that the first one lost. Nor do they count in a segment that an operator has
//! archived, which is why its name is looked at before and after.

use std::collections::HashMap;
use std::io::{self, BufRead, BufReader, Read, Seek, SeekFrom, Take};
use std::sync::Arc;

use rustix::fs::Stat;
use serde::{Deserialize, Serialize};

use crate::io::{Area, File, Identity};
use crate::store::durability::is_full;
use crate::store::durability::names::Names;
use crate::store::fingerprint::modified;
use crate::store::{EventKind, Receipt};

const SEGMENT_LEN: u64 = if cfg!(test) { 2 << 10 } else { 64 << 20 };
/// How often a group is written, when each time its segment is gone afterwards.
const ARCHIVING_TRIES: usize = 8;
const SUFFIX: &str = ".jsonl";

/// A place between two lines.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub(crate) struct Position {
    /// The number of the segment's first event, which is also its name.
    pub(crate) segment: u64,
    pub(crate) offset: u64,
    /// The number of the event that follows.
    pub(crate) seq: u64,
}

impl Position {
    pub(crate) fn start_of(segment: u64) -> Self {
        Self {
            segment,
            offset: 0,
            seq: segment,
        }
    }
}

pub(crate) fn segment_name(segment: u64) -> String {
    format!("{segment:020}{SUFFIX}")
}

/// The segments, oldest first.
pub(crate) fn numbers(journal: &Area) -> io::Result<Vec<u64>> {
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

/// Whether `offset` is a segment's start, or follows a line break.
pub(crate) fn begins_line(segment: &File, offset: u64) -> io::Result<bool> {
    let mut before = *b"\n";
    if let Some(last) = offset.checked_sub(1) {
        segment.read_at(&mut before, last)?;
    }
    Ok(before == *b"\n")
}

/// The number of the last `reverted` event for each id that has one.
#[derive(Default)]
pub(crate) struct Reversals(HashMap<String, u64>);

impl Reversals {
    pub(crate) fn note(&mut self, event: &Receipt) {
        if event.event == EventKind::Reverted {
            self.0.insert(event.id.clone(), event.seq);
        }
    }

    /// Whether `event` is a reversal or comes before one. A later attempt with the same id stands.
    pub(crate) fn cancel(&self, event: &Receipt) -> bool {
        self.0.get(&event.id).is_some_and(|&seq| event.seq <= seq)
    }
}

pub(crate) enum Line {
    Event(Box<Receipt>),
    /// Not a whole line, or not an event.
    Damaged,
}

/// Reads one segment's lines.
pub(crate) struct SegmentReader {
    file: BufReader<Take<std::fs::File>>,
    /// After an error, the start of the line that is being read.
    line: Vec<u8>,
    /// Just after the last line read.
    pub(crate) position: Position,
}

impl SegmentReader {
    pub(crate) fn open(journal: &Area, position: Position) -> io::Result<Self> {
        let mut file = journal
            .open()?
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
    pub(crate) fn stop_at(&mut self, offset: u64) {
        let read = self.position.offset + (self.line.len() + self.file.buffer().len()) as u64;
        self.file.get_mut().set_limit(offset.saturating_sub(read));
    }

    pub(crate) fn next(&mut self) -> io::Result<Option<Line>> {
        self.next_where(|_| true)
    }

    /// Passes quickly over lines that cannot be a `reverted` event.
    pub(crate) fn next_reversal(&mut self) -> io::Result<Option<Line>> {
        let word = memchr::memmem::Finder::new(b"\"reverted\"");
        self.next_where(|line| word.find(line).is_some())
    }

    fn next_where(&mut self, wanted: impl Fn(&[u8]) -> bool) -> io::Result<Option<Line>> {
        loop {
            self.file
                .read_until(b'\n', &mut self.line)
                .map_err(|error| {
                    let name = segment_name(self.position.segment);
                    io::Error::new(error.kind(), format!("\"journal/{name}\": {error}"))
                })?;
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
        // A line was written whole even if its last byte, the line break, has been changed or removed since.
        let parse = |json| serde_json::from_slice::<Box<Receipt>>(json).ok();
        let event = parse(&self.line[..self.line.len() - 1]).or_else(|| parse(&self.line));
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

pub(crate) struct Journal {
    area: Arc<Area>,
    names: Arc<Names>,
    file: File,
    identity: Identity,
    /// The end of the lines that count.
    end: Position,
    /// Where the room ends that is reserved for the segment, if it must keep to that.
    limit: Option<u64>,
    /// Whether bytes of a failed group may lie beyond the end.
    damaged: bool,
    /// Whether this segment may take no more lines.
    sealed: bool,
}

impl Journal {
    /// Carries on at `end`, which must be the end of the newest segment, or makes that segment.
    pub(crate) fn resume(area: &Arc<Area>, names: &Arc<Names>, end: Position) -> io::Result<Self> {
        let name = segment_name(end.segment);
        let (dir, file) = area.add(|dir| {
            let file = match dir.open_to_write(&name) {
                Err(error) if error.kind() == io::ErrorKind::NotFound => dir.create(&name)?,
                other => other?,
            };
            Ok((Arc::clone(dir), file))
        })?;
        let stat = file.stat()?;
        if stat.st_size as u64 != end.offset {
            let detail = "it holds lines that this server did not write; restart the server";
            return Err(file.locate(io::Error::other(detail)));
        }
        let limit = names.limit_of_segment(&file, end.offset);
        if limit.is_some() {
            file.sync_all()?;
        }
        dir.sync()?;
        area.secure_name()?;
        Ok(Self {
            area: Arc::clone(area),
            names: Arc::clone(names),
            file,
            identity: Identity::from(&stat),
            end,
            limit,
            damaged: false,
            sealed: false,
        })
    }

    pub(crate) fn end(&self) -> Position {
        self.end
    }

    pub(crate) fn is_damaged(&self) -> bool {
        self.damaged
    }

    /// Whether someone has cut the segment short, as `logrotate` does with `copytruncate`.
    pub(crate) fn was_cut(&self) -> bool {
        let stat = self.file.stat();
        stat.is_ok_and(|stat| (stat.st_size as u64) < self.end.offset)
    }

    /// Whether the segment's name still stands for the open file, and that has `len` bytes.
    fn is_in_place(&self, len: u64) -> io::Result<bool> {
        let Some(dir) = self.area.find()? else {
            return Ok(false);
        };
        let found = dir.stat(&segment_name(self.end.segment))?;
        Ok(found.is_some_and(|stat| {
            Identity::from(&stat) == self.identity && stat.st_size as u64 == len
        }))
    }

    /// Numbers `events` and appends them. After an error none of them counts, provided that
    /// `repair` succeeds before the process ends. `before` is given the segment's device, and must
    /// do what has to be durable no later than the lines.
    pub(crate) fn append<'a>(
        &mut self,
        events: impl Iterator<Item = &'a mut Receipt>,
        sync: bool,
        before: impl Fn(u64) -> io::Result<()>,
    ) -> io::Result<()> {
        let (mut lines, mut seq) = (Vec::with_capacity(4096), self.end.seq);
        for event in events {
            event.seq = seq;
            seq += 1;
            serde_json::to_writer(&mut lines, event)?;
            lines.push(b'\n');
        }
        for _ in 0..ARCHIVING_TRIES {
            self.make_ready(lines.len() as u64, sync)?;
            before(self.identity.device)?;
            self.write(&lines, sync)?;
            let offset = self.end.offset + lines.len() as u64;
            if self.is_in_place(offset)? && self.follows_a_line()? {
                (self.damaged, self.end.offset, self.end.seq) = (false, offset, seq);
                return Ok(());
            }
        }
        let detail = "it is moved or changed as fast as it is written";
        Err(self.file.locate(io::Error::other(detail)))
    }

    /// False if the lines just written do not begin where a line has ended, since someone has changed the
    /// segment. It is then sealed, and `repair` cuts off those lines alone.
    fn follows_a_line(&mut self) -> io::Result<bool> {
        if begins_line(&self.file, self.end.offset)? {
            return Ok(true);
        }
        let (name, seq) = (segment_name(self.end.segment), self.end.seq);
        tracing::warn!(
            "journal/{name} has been changed at its end, so it is sealed, and event {seq} begins a new segment"
        );
        self.sealed = true;
        // One that was emptied just before the write has been filled with zeros up to the write's place.
        let mut has_bytes = false;
        self.file.each_piece(0..self.end.offset, |piece, _| {
            has_bytes |= piece.iter().any(|&byte| byte != 0);
            Ok(())
        })?;
        if !has_bytes {
            self.file.truncate(0)?;
        }
        Ok(false)
    }

    fn make_ready(&mut self, len: u64, sync: bool) -> io::Result<()> {
        self.repair(sync)?;
        if !self.sealed && !self.is_in_place(self.end.offset)? {
            let (name, seq) = (segment_name(self.end.segment), self.end.seq);
            tracing::warn!(
                "journal/{name} has been moved, removed or changed, so event {seq} begins a new segment"
            );
            self.sealed = true;
        }
        let is_past = |limit| self.end.offset > 0 && self.end.offset + len > limit;
        if self.sealed || self.end.offset >= SEGMENT_LEN || self.limit.is_some_and(is_past) {
            self.start_segment()?;
        }
        Ok(())
    }

    fn write(&mut self, lines: &[u8], sync: bool) -> io::Result<()> {
        self.damaged = true;
        // The fault may be this file's alone, such as a limit on its size.
        let written = self.file.write_at(lines, self.end.offset);
        written.inspect_err(|error| self.sealed = !is_full(error))?;
        if sync {
            // What a failed sync leaves in the cache cannot be trusted to match the disk.
            (self.names.sync_grown(&self.file)).inspect_err(|_| self.sealed = true)?;
        }
        Ok(())
    }

    /// Cuts off what a failed `append` left.
    pub(crate) fn repair(&mut self, sync: bool) -> io::Result<()> {
        if self.damaged {
            // One that an operator has emptied must not be filled with zeros.
            if self.file.stat()?.st_size as u64 > self.end.offset {
                self.file.truncate(self.end.offset)?;
                self.limit = self.names.limit_of_segment(&self.file, self.end.offset);
            }
            if sync {
                self.names.sync_grown(&self.file)?;
            }
            self.damaged = false;
        }
        Ok(())
    }

    /// An empty segment has the new one's name, and is simply opened again.
    pub(crate) fn start_segment(&mut self) -> io::Result<()> {
        let is_as_written = |stat: &Stat| stat.st_size as u64 == self.end.offset;
        if let Some(stat) = self
            .limit
            .and_then(|_| self.file.stat().ok().filter(is_as_written))
        {
            // That frees the reserved room. Recovery and expiry take the file's time for its last line's.
            let file = self.file.as_std();
            let _ =
                (file.set_len(self.end.offset)).and_then(|()| file.set_modified(modified(&stat)));
        }
        // The new segment may exist even if this fails, and then the old one must not grow.
        self.sealed = true;
        *self = Self::resume(&self.area, &self.names, Position::start_of(self.end.seq))?;
        Ok(())
    }
}
