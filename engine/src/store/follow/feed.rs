//! The events that stand, in order, from segment to segment.
//!
//! A `reverted` line comes after the event that it cancels, but never after a published end that
//! lies between them. So a scout reads ahead to that end before any event is given out.

use std::io::{self, ErrorKind};
use std::sync::Arc;

use crate::store::Receipt;
use crate::store::journal::segments::{
    self, Line, Position, Reversals, SegmentReader, segment_name,
};
use crate::store::layout::Layout;

pub(super) fn report_gap(follower: &str, first: u64, last: u64) {
    tracing::error!(
        "there is a gap in seq: events {first} to {last} are no longer in the journal, so the follower {follower} goes without them"
    );
}

pub(in crate::store) struct Feed {
    /// The follower that gaps are reported for.
    pub(super) name: Option<String>,
    scout: Option<Lines>,
    lines: Lines,
    reverted: Reversals,
    /// The number of the last event that was given out or passed over.
    pub(super) last_read: u64,
    pub(super) last_given: u64,
}

impl Feed {
    pub(super) fn after(layout: &Arc<Layout>, seq: u64) -> io::Result<Self> {
        let segments = segments::numbers(&layout.journal)?;
        let first = segments.iter().rfind(|&&first| first <= seq + 1);
        let mut start = Position::start_of(first.copied().unwrap_or(0));
        start.seq = seq + 1;
        Ok(Self::at(layout, start))
    }

    /// Reads from `start`, and gives the events from its number on.
    pub(super) fn at(layout: &Arc<Layout>, start: Position) -> Self {
        Self {
            name: None,
            scout: Some(Lines::at(layout, start)),
            lines: Lines::at(layout, start),
            reverted: Reversals::default(),
            last_read: start.seq - 1,
            last_given: start.seq - 1,
        }
    }

    /// For expiry, which may be days behind and checks each file anyway. It has no scout, and so gives
    /// reverted events too.
    pub(in crate::store) fn for_expiry(layout: &Arc<Layout>, start: Position) -> Self {
        Self {
            name: Some("keep".into()),
            scout: None,
            ..Self::at(layout, start)
        }
    }

    pub(in crate::store) fn next(&mut self, end: Position) -> io::Result<Option<Receipt>> {
        if self.last_read + 1 >= end.seq {
            return Ok(None);
        }
        while let Some(scout) = &mut self.scout
            && let Some(line) = scout.next(end, SegmentReader::next_reversal)?
        {
            if let Line::Event(event) = line {
                self.reverted.note(&event);
            }
        }
        while let Some(line) = self.lines.next(end, SegmentReader::next)? {
            match line {
                Line::Event(event) if event.seq > self.last_read => {
                    self.pass_to(event.seq - 1);
                    self.last_read = event.seq;
                    if !self.reverted.cancel(&event) {
                        self.last_given = event.seq;
                        return Ok(Some(*event));
                    }
                }
                Line::Event(_) => {}
                Line::Damaged => tracing::error!(
                    "journal/{} has a damaged line, which followers go without",
                    segment_name(self.lines.segment)
                ),
            }
        }
        self.pass_to(end.seq - 1);
        Ok(None)
    }

    /// Goes on after `seq`, though the journal lacks the events up to it that were not read.
    fn pass_to(&mut self, seq: u64) {
        if let Some(name) = self.name.as_ref().filter(|_| seq > self.last_read) {
            report_gap(name, self.last_read + 1, seq);
        }
        self.last_read = seq;
    }

    /// Just after the event that was given last.
    pub(in crate::store) fn position(&self) -> Option<Position> {
        Some(self.lines.reader.as_ref()?.position)
    }
}

/// The lines of all segments. After an error it can be asked again, and has lost none.
struct Lines {
    layout: Arc<Layout>,
    segment: u64,
    /// Where reading begins in it.
    offset: u64,
    reader: Option<SegmentReader>,
}

impl Lines {
    fn at(layout: &Arc<Layout>, start: Position) -> Self {
        Self {
            layout: Arc::clone(layout),
            segment: start.segment,
            offset: start.offset,
            reader: None,
        }
    }

    fn next(
        &mut self,
        end: Position,
        read: fn(&mut SegmentReader) -> io::Result<Option<Line>>,
    ) -> io::Result<Option<Line>> {
        while self.segment <= end.segment {
            // An empty segment that was removed has been made again under the same name.
            if self
                .reader
                .as_ref()
                .is_none_or(|reader| reader.position.offset == 0)
            {
                let start = Position {
                    offset: self.offset,
                    ..Position::start_of(self.segment)
                };
                self.reader = match SegmentReader::open(&self.layout.journal, start) {
                    // It has aged out, or been archived.
                    Err(error) if error.kind() == ErrorKind::NotFound => None,
                    other => Some(other?),
                };
            }
            let is_last = self.segment == end.segment;
            if let Some(reader) = &mut self.reader {
                reader.stop_at(if is_last { end.offset } else { u64::MAX });
                if let Some(line) = read(reader)? {
                    return Ok(Some(line));
                }
            }
            if is_last {
                break;
            }
            let segments = segments::numbers(&self.layout.journal)?;
            let later = segments.into_iter().find(|&first| first > self.segment);
            self.segment = later.map_or(end.segment, |first| first.min(end.segment));
            (self.reader, self.offset) = (None, 0);
        }
        Ok(None)
    }
}
