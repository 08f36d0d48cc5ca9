//! The files that are kept for one age, in the order in which they were stored. The journal is
//! that list, so only its next line is in memory.

use std::collections::VecDeque;
use std::io;
use std::sync::Arc;
use std::time::{Duration, SystemTime};

use serde::{Deserialize, Serialize};

use super::rules::Keep;
use crate::store::fingerprint::Fingerprint;
use crate::store::follow::feed::Feed;
use crate::store::journal::segments::{Position, segment_name};
use crate::store::layout::Layout;
use crate::store::path::tree::Tree;
use crate::store::{EventKind, Receipt, StorePath, StoredFile};

/// A line from before `--keep` has no time for its file. The file is taken for that line's if it was
/// last written no more than this long before its request came,
const UNDATED_BEFORE: Duration = Duration::from_secs(2);
/// and no more than this long after the latest of the requests up to that line came.
const UNDATED_AFTER: Duration = Duration::from_secs(3600);

/// A file that goes when its time has come, if it is still there.
#[derive(Clone, PartialEq, Serialize, Deserialize)]
pub(super) struct Candidate {
    pub(super) path: StorePath,
    pub(super) fingerprint: Fingerprint,
    pub(super) stored_at: SystemTime,
    /// The last event that followers must have confirmed.
    pub(super) last_needed: u64,
}

pub(super) struct AgeQueue {
    pub(super) age: Duration,
    layout: Arc<Layout>,
    feed: Feed,
    /// What is left of the last line that was read, and where that line begins.
    pub(super) files: VecDeque<Candidate>,
    line_start: Position,
    /// Where the next line begins.
    next: Position,
    /// When the latest of the requests so far came.
    clock: SystemTime,
    /// The journal's lines have times for their files from this event on, at the latest.
    dated_from: u64,
}

impl AgeQueue {
    pub(super) fn new(
        layout: &Arc<Layout>,
        age: Duration,
        start: Position,
        dated_from: u64,
    ) -> Self {
        Self {
            age,
            layout: Arc::clone(layout),
            feed: Feed::for_expiry(layout, start),
            files: VecDeque::new(),
            line_start: start,
            next: start,
            clock: SystemTime::UNIX_EPOCH,
            dated_from,
        }
    }

    /// Where a restart would go on.
    pub(super) fn place(&self) -> Position {
        match self.files.is_empty() {
            true => self.next,
            false => self.line_start,
        }
    }

    /// Reads a line, once the last one's files have been taken. False if there is none before `end`.
    pub(super) fn read_line(&mut self, keep: &Keep, end: Position) -> io::Result<bool> {
        let event = self.feed.next(end)?;
        self.line_start = self.next;
        let Some(event) = event else {
            // So that a segment which has been read to its end can age out.
            if self.next != end {
                (self.feed, self.next) = (Feed::for_expiry(&self.layout, end), end);
            }
            return Ok(false);
        };
        self.next = self.feed.position().unwrap_or(self.next);
        if event.event == EventKind::Stored {
            self.add(&event, keep);
        }
        Ok(true)
    }

    fn add(&mut self, event: &Receipt, keep: &Keep) {
        let parse = |time: &str| humantime::parse_rfc3339(time).ok();
        let came = parse(&event.received_at).unwrap_or(self.clock);
        self.clock = self.clock.max(came);
        let mut stored_at = event.stored_at.as_deref().and_then(parse).unwrap_or(came);
        for file in &event.files {
            if keep.rule_for(&file.path).map(|(_, age)| age) != Some(self.age) {
                continue;
            }
            let (size, modified) = (file.size(), file.modified.as_deref().and_then(parse));
            let (fingerprint, last_needed) = match modified {
                Some(modified) => (Fingerprint { size, modified }, event.seq),
                // The file may be a later event's, which has the same size.
                None => match self.recognise(file, came) {
                    Some(found) => (found, self.dated_from.saturating_sub(1)),
                    None => continue,
                },
            };
            stored_at = stored_at.max(fingerprint.modified);
            self.files.push_back(Candidate {
                path: file.path.clone(),
                fingerprint,
                stored_at,
                last_needed,
            });
        }
        // A form's first file may have been written long before its last.
        for file in &mut self.files {
            file.stored_at = stored_at;
        }
    }

    /// The file at the path of a line that has no time for it, if its size and time fit that line.
    /// One that cannot be looked at stays.
    fn recognise(&self, file: &StoredFile, came: SystemTime) -> Option<Fingerprint> {
        let found = Tree::new(&self.layout.files)
            .fingerprint(&file.path)
            .ok()??;
        let journal = self.layout.journal.open().ok()?;
        let segment = journal.stat(&segment_name(self.next.segment)).ok()??;
        let latest = Fingerprint::of(&segment)?.modified;
        let possible = came - UNDATED_BEFORE..=latest.min(self.clock + UNDATED_AFTER);
        (found.size == file.size() && possible.contains(&found.modified)).then_some(found)
    }
}
