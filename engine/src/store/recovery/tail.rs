//! The journal from the checkpoint on: where it begins and ends, and how far it can be believed.

use std::io;
use std::time::{Duration, SystemTime};

use rustix::fs::Stat;

use crate::io::File;
use crate::store::durability::is_full;
use crate::store::journal::checkpoint::UnsyncedFolders;
use crate::store::journal::segments::{
    self, Line, Position, Reversals, SegmentReader, begins_line, segment_name,
};
use crate::store::layout::Layout;
use crate::store::{EventKind, Receipt};

/// What the checkpoint shows of the lines that are read. The greater, the less they can be believed.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub(super) enum Evidence {
    /// They are all those whose changes a crash can have undone.
    Whole,
    /// They are among those, but others have been archived, so a staged file may have had a line.
    Partial,
    /// They may be of any age, and later ones may be missing.
    Doubtful,
}

/// When a file's bytes were last written, and when it or its name last changed in any way.
#[derive(Clone, Copy)]
pub(super) struct Times {
    pub(super) modified: SystemTime,
    pub(super) changed: SystemTime,
}

impl From<&Stat> for Times {
    fn from(stat: &Stat) -> Self {
        let time = |seconds: i64, nanos| {
            let since = Duration::new(seconds.clamp(0, 1 << 40) as u64, nanos as u32);
            SystemTime::UNIX_EPOCH + since
        };
        Self {
            modified: time(stat.st_mtime, stat.st_mtime_nsec),
            changed: time(stat.st_ctime, stat.st_ctime_nsec),
        }
    }
}

pub(super) struct Tail<'a> {
    layout: &'a Layout,
    /// Where reading begins, in each segment.
    starts: Vec<Position>,
    pub(super) end: Position,
    pub(super) evidence: Evidence,
    /// Whether a staged file may have had a line that is missing.
    pub(super) may_lack_lines: bool,
    /// The latest of its segments'.
    written: Times,
    /// Whether lines were cut off after what a torn append leaves where names can tear.
    has_hole: bool,
    reverted: Reversals,
    pub(super) has_deletions: bool,
    /// Those that its events name.
    pub(super) folders: UnsyncedFolders,
}

impl<'a> Tail<'a> {
    /// Shows `visit` each event, cuts off what is torn, and makes the rest durable.
    pub(super) fn read(
        layout: &'a Layout,
        checkpoint: Option<Position>,
        notices: &mut Vec<String>,
        visit: &mut impl FnMut(&Receipt) -> io::Result<()>,
    ) -> io::Result<Self> {
        let segments = segments::numbers(&layout.journal)?;
        let (start, evidence) = find_start(layout, &segments, checkpoint, notices)?;
        let later = segments.iter().filter(|&&own| own >= start.segment);
        let start_in = |&segment: &u64| match segment == start.segment {
            true => start,
            false => Position::start_of(segment),
        };
        let never = SystemTime::UNIX_EPOCH;
        let mut tail = Self {
            layout,
            starts: later.map(start_in).collect(),
            end: start,
            evidence,
            may_lack_lines: false,
            written: Times {
                modified: never,
                changed: never,
            },
            has_hole: false,
            reverted: Reversals::default(),
            has_deletions: false,
            folders: UnsyncedFolders::default(),
        };
        for from in tail.starts.clone() {
            if from.seq > tail.end.seq {
                tail.evidence = tail.evidence.max(Evidence::Partial);
            }
            tail.survey(from, Some(&from.segment) == segments.last(), notices, visit)?;
        }
        tail.may_lack_lines = tail.evidence != Evidence::Whole;
        if tail.has_hole {
            tail.evidence = tail.evidence.max(Evidence::Partial);
        }
        Ok(tail)
    }

    fn survey(
        &mut self,
        from: Position,
        is_newest: bool,
        notices: &mut Vec<String>,
        visit: &mut impl FnMut(&Receipt) -> io::Result<()>,
    ) -> io::Result<()> {
        let (journal, name) = (&self.layout.journal, segment_name(from.segment));
        let times = Times::from(&journal.open()?.open_to_read(&name)?.stat()?);
        self.written.modified = self.written.modified.max(times.modified);
        self.written.changed = self.written.changed.max(times.changed);
        let (mut reader, mut is_damaged) = (SegmentReader::open(journal, from)?, false);
        self.end = from;
        let may_be_stale =
            is_newest && self.evidence != Evidence::Doubtful && self.layout.names.can_tear();
        while let Some(line) = reader.next()? {
            match line {
                // Where names can tear, a new block can also show a removed segment's lines.
                Line::Event(event) if may_be_stale && event.seq < self.end.seq => break,
                Line::Event(event) => {
                    visit(&event)?;
                    self.reverted.note(&event);
                    self.has_deletions |= event.event == EventKind::Deleted;
                    let paths = event.files.iter().map(|file| &file.path);
                    paths.for_each(|path| self.folders.note(path));
                    self.end = reader.position;
                }
                // Without a checkpoint to say where a crash can have struck, later lines may be committed.
                Line::Damaged if is_newest && self.evidence != Evidence::Doubtful => break,
                Line::Damaged if std::mem::replace(&mut is_damaged, true) => {}
                Line::Damaged => {
                    self.evidence = self.evidence.max(Evidence::Partial);
                    let last = self.end.seq.saturating_sub(1);
                    notices.push(format!(
                        "journal/{name} has a damaged line after event {last}"
                    ));
                }
            }
        }
        if is_newest {
            self.truncate_and_sync(from, notices)?;
        }
        Ok(())
    }

    /// Cuts the newest segment at the end, and makes the lines from `from` on durable.
    fn truncate_and_sync(&mut self, from: Position, notices: &mut Vec<String>) -> io::Result<()> {
        let (name, end) = (segment_name(self.end.segment), self.end);
        let file = self.layout.journal.open()?.open_to_write(&name)?;
        let stat = file.stat()?;
        let len = stat.st_size as u64;
        let copy = format!("torn-{}", end.seq);
        // An earlier start cut the lines off, and ended before it had dealt with their files.
        if let Some(state) = self.layout.state.find()?
            && state.stat(&copy)?.is_some()
        {
            self.evidence = self.evidence.max(Evidence::Partial);
        }
        if len == from.offset {
            return Ok(());
        }
        // A crash can leave whole lines after a hole, but so can damage to lines that were committed.
        let mut first_break = None;
        file.each_piece(end.offset..len, |piece, at| {
            first_break = first_break.or(memchr::memchr(b'\n', piece).map(|own| at + own as u64));
            Ok(())
        })?;
        if let Some(first_break) = first_break {
            let fill = |copy: &File| {
                file.each_piece(end.offset..len, |piece, at| {
                    copy.write_at(piece, at - end.offset)
                })
            };
            (self.layout.names).replace_in(&self.layout.state, &copy, fill, true)?;
            // There a power cut alone can lose a block of the last append, or show its former contents. And
            // a request is not acknowledged before its files have their names on the disk.
            let next_block = end.offset.next_multiple_of((stat.st_blksize as u64).max(1));
            self.has_hole = self.layout.names.are_guarded() && first_break >= next_block;
            if !self.has_hole {
                self.evidence = self.evidence.max(Evidence::Partial);
            }
            notices.push(format!(
                "journal/{name} was cut after event {}; what followed is in state/{copy}",
                end.seq.saturating_sub(1)
            ));
        }
        if len > end.offset {
            file.truncate(end.offset)?;
        }
        // If the last process saw a sync fail, these lines may be in the cache and marked clean
        // without being on disk. Writing them again is the only way to be sure.
        match file.each_piece(from.offset..end.offset, |piece, at| {
            file.write_at(piece, at)
        }) {
            Err(error) if is_full(&error) => {}
            other => other?,
        }
        // For a repeat of this recovery. Only the file's owner may do it.
        let _ = file.as_std().set_modified(Times::from(&stat).modified);
        file.sync()
    }

    /// Shows `visit` each event that has not been reverted, in order.
    pub(super) fn each(&self, mut visit: impl FnMut(Receipt) -> io::Result<()>) -> io::Result<()> {
        for &from in &self.starts {
            let mut reader = SegmentReader::open(&self.layout.journal, from)?;
            while let Some(line) = reader.next()? {
                match line {
                    Line::Event(event) if !self.reverted.cancel(&event) => visit(*event)?,
                    _ => {}
                }
            }
        }
        Ok(())
    }

    /// A file that a request which came at `received_at` deleted or replaced has no later times.
    pub(super) fn latest_times(&self, received_at: &str) -> Times {
        // Not every file system has a file's times on disk when its bytes are.
        let came = humantime::parse_rfc3339(received_at).unwrap_or(SystemTime::UNIX_EPOCH);
        Times {
            modified: self.written.modified.max(came),
            changed: self.written.changed.max(came),
        }
    }
}

fn find_start(
    layout: &Layout,
    segments: &[u64],
    checkpoint: Option<Position>,
    notices: &mut Vec<String>,
) -> io::Result<(Position, Evidence)> {
    let oldest = segments.first().map(|&first| Position::start_of(first));
    let why = match checkpoint {
        // Its segment has been archived. Numbers that it has seen are not given out again.
        Some(at) if !segments.contains(&at.segment) => {
            return Ok(match segments.iter().find(|&&own| own > at.segment) {
                Some(&next) if next == at.seq => (Position::start_of(next), Evidence::Whole),
                Some(&next) if next > at.seq => (Position::start_of(next), Evidence::Partial),
                Some(&next) => (Position::start_of(next), Evidence::Doubtful),
                None => (Position::start_of(at.seq.max(1)), Evidence::Partial),
            });
        }
        Some(at) if is_between_lines(layout, at)? => return Ok((at, Evidence::Whole)),
        Some(at) => format!(
            "state/checkpoint, before event {}, lies beyond the journal or does not fit it, as in a \
             copy of a running store or after a power cut with sync off",
            at.seq
        ),
        None if !has_lines(layout, segments)? => {
            let start = segments.last().map_or(1, |&newest| newest);
            return Ok((Position::start_of(start), Evidence::Partial));
        }
        None => "state/checkpoint is missing or unreadable".to_owned(),
    };
    notices.push(format!(
        "{why}; all of the journal is read, and nothing is deleted"
    ));
    Ok((oldest.unwrap_or(Position::start_of(1)), Evidence::Doubtful))
}

fn has_lines(layout: &Layout, segments: &[u64]) -> io::Result<bool> {
    match segments {
        [only] => {
            let mut reader = SegmentReader::open(&layout.journal, Position::start_of(*only))?;
            Ok(reader.next()?.is_some())
        }
        _ => Ok(!segments.is_empty()),
    }
}

/// Whether a line ends at `at`, and any event that follows has the number that is due.
fn is_between_lines(layout: &Layout, at: Position) -> io::Result<bool> {
    let name = segment_name(at.segment);
    let file = layout.journal.open()?.open_to_read(&name)?;
    if (file.stat()?.st_size as u64) < at.offset || !begins_line(&file, at.offset)? {
        return Ok(false);
    }
    Ok(match SegmentReader::open(&layout.journal, at)?.next()? {
        Some(Line::Event(event)) => event.seq == at.seq,
        _ => true,
    })
}
