//! Removes journal segments by age, but none that recovery, a follower, expiry or a resumable
//! upload that is being finished may still read.

use std::io::{self, ErrorKind};
use std::sync::Arc;
use std::time::{Duration, Instant};

use super::bookmark;
use crate::store::commit::committer::{Committer, between_groups};
use crate::store::follow::{JournalAccess, cursor};
use crate::store::journal::checkpoint;
use crate::store::journal::segments::{self, segment_name};
use crate::store::periodic::Periodic;
use crate::store::uploads::Finishes;

pub(in crate::store) fn start_retention(
    access: &JournalAccess,
    finishes: &Arc<Finishes>,
    age: Duration,
) -> io::Result<Periodic> {
    let mut pruner = Pruner {
        access: access.clone(),
        finishes: Arc::clone(finishes),
        age,
        newest: None,
    };
    let interval = (age / 4).clamp(Duration::from_millis(100), Duration::from_secs(60));
    Periodic::start("forebay-prune", interval, move || {
        if let Err(error) = pruner.close_newest().and(pruner.remove_old()) {
            tracing::warn!("cannot drop old journal segments: {error}");
        }
        false
    })
}

struct Pruner {
    access: JournalAccess,
    finishes: Arc<Finishes>,
    age: Duration,
    /// The segment that is being written, and when it was first seen to have a line.
    newest: Option<(u64, Instant)>,
}

impl Pruner {
    /// A segment that fills slowly or not at all has to end before it can age out.
    fn close_newest(&mut self) -> io::Result<()> {
        let end = self.access.published.end();
        if end.offset == 0 {
            return Ok(());
        }
        let seen = self.newest.filter(|(segment, _)| *segment == end.segment);
        let (_, since) = *self
            .newest
            .insert(seen.unwrap_or((end.segment, Instant::now())));
        if since.elapsed() >= self.age || self.is_old(end.segment)? {
            between_groups(&self.access.commits, Committer::start_segment)?;
        }
        Ok(())
    }

    fn remove_old(&self) -> io::Result<()> {
        let Some(checkpoint) = checkpoint::read(&self.access.layout)? else {
            return Ok(());
        };
        // No new follower begins meanwhile.
        let running = self.access.running.lock();
        let first_needed = cursor::slowest(&self.access.layout, &running)?
            .saturating_add(1)
            .min(checkpoint.segment)
            .min(bookmark::first_needed(&self.access.layout)?)
            .min(self.finishes.first_needed());
        for pair in segments::numbers(&self.access.layout.journal)?.windows(2) {
            if pair[1] > first_needed || !self.is_old(pair[0])? {
                break;
            }
            let layout = &self.access.layout;
            (layout.names).remove(&layout.journal, &segment_name(pair[0]))?;
        }
        Ok(())
    }

    fn is_old(&self, segment: u64) -> io::Result<bool> {
        let journal = self.access.layout.journal.open();
        let file = match journal.and_then(|dir| dir.open_to_read(&segment_name(segment))) {
            // The operator has archived it.
            Err(error) if error.kind() == ErrorKind::NotFound => return Ok(true),
            other => other?,
        };
        let written = file.as_std().metadata()?.modified()?;
        Ok(written.elapsed().is_ok_and(|idle| idle >= self.age))
    }
}
