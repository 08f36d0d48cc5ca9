//! Deletes stored files by age.
//!
//! The journal lists them in the order in which they were stored. So for each age there is one
//! place in it, which moves on as their time comes, and no folder is ever searched. A file goes only
//! if it still has the size and the time that it was stored with, which the committer checks.

use std::fmt::Display;
use std::io;
use std::sync::Arc;
use std::sync::atomic::{AtomicU64, Ordering::Relaxed};
use std::time::{Duration, Instant, SystemTime};

use tokio::sync::oneshot;

use super::bookmark::Bookmark;
use super::queue::{AgeQueue, Candidate};
use super::rules::Keep;
use crate::io::free_space;
use crate::store::commit::change::Change;
use crate::store::commit::committer::{Message, between_groups};
use crate::store::commit::group::{Refusal, Submission};
use crate::store::follow::{JournalAccess, cursor};
use crate::store::journal::receipt::EXPIRED;
use crate::store::journal::segments::{self, Position};
use crate::store::path::tree::Tree;
use crate::store::periodic::Periodic;
use crate::store::{CommitError, Committed, EventKind, Receipt, Rule, Stamp, StoredFile};

/// Files that are deleted together. Uploads' commits wait for them.
const BATCH: usize = 128;
/// The server's stop waits while a step reads these.
const LINES_PER_STEP: usize = 4096;
/// With this many files deferred, no more are taken from the journal.
const MAX_DEFERRED: usize = 4096;
/// The pause before deferred files are tried again doubles up to this many steps.
const MAX_RETRY_STEPS: u32 = 64;
const SAVE_INTERVAL: Duration = Duration::from_secs(2);
const LOG_INTERVAL: Duration = Duration::from_secs(60);
/// With less free space no new segment is begun: the rest of the current one's last block may be
/// the only room for a deletion's line.
const SEGMENT_ROOM: u64 = 1 << 20;
/// A warning is logged when a file is held this long past its time.
const OVERDUE: Duration = Duration::from_secs(60);
/// A file that was stored this far in the future must not hold up those behind it.
const CLOCK_SLACK: Duration = Duration::from_secs(60);

/// The public `Stats` documents these.
#[derive(Default)]
pub(crate) struct ExpiryCounts {
    pub(crate) expired: AtomicU64,
    pub(crate) deferred: AtomicU64,
}

pub(in crate::store) fn start_expiry(
    access: &JournalAccess,
    counts: &Arc<ExpiryCounts>,
    keep: Keep,
) -> io::Result<Periodic> {
    let layout = &access.layout;
    let found = Bookmark::read(layout)?.unwrap_or_default();
    let is_new = found.rules != keep.rules();
    let has_room = free_space(&*layout.root)?.is_none_or(|free| free >= SEGMENT_ROOM);
    let end = between_groups(&access.commits, move |committer| {
        committer.records_times = true;
        // The time of a segment's last write is a bound on those of its undated files.
        if has_room && committer.end().offset > 0 {
            let _ = committer.start_segment();
        }
        Ok(committer.end())
    })?;
    let oldest = segments::numbers(&layout.journal)?.first().copied();
    let ages = keep.ages();
    let queues = ages.iter().enumerate().map(|(index, &age)| {
        // With sync off, a power cut can leave the journal shorter than the bookmark says.
        let place = found.places.get(index).copied();
        let place = place.filter(|place| !is_new && place.seq <= end.seq);
        let start = place.unwrap_or(Position::start_of(oldest.unwrap_or(end.segment)));
        AgeQueue::new(layout, age, start, end.seq)
    });
    let shortest = ages.first().copied().unwrap_or(Duration::MAX);
    let interval = (shortest / 8).clamp(Duration::from_millis(50), Duration::from_secs(1));
    let mut expirer = Expirer {
        queues: queues.collect(),
        deferred: found.deferred.clone(),
        retry: (Instant::now(), interval),
        saved: (found, Instant::now()),
        logged_at: None,
        interval,
        access: access.clone(),
        counts: Arc::clone(counts),
        keep,
    };
    // Expiry must start on a full disk, since it may be what frees files.
    expirer.save().unwrap_or_else(|error| expirer.warn(error));
    Periodic::start("forebay-keep", interval, move || {
        let has_more = expirer.step().map_err(|error| expirer.warn(error));
        has_more == Ok(true)
    })
}

struct Expirer {
    access: JournalAccess,
    counts: Arc<ExpiryCounts>,
    keep: Keep,
    queues: Vec<AgeQueue>,
    deferred: Vec<Candidate>,
    interval: Duration,
    /// When the deferred files are next looked at, and the pause before that.
    retry: (Instant, Duration),
    saved: (Bookmark, Instant),
    logged_at: Option<Instant>,
}

impl Expirer {
    /// Logs seldom, since a cause comes back at every step.
    fn warn(&mut self, cause: impl Display) {
        let is_long_ago = |last: Instant| last.elapsed() >= LOG_INTERVAL;
        if self.logged_at.is_none_or(is_long_ago) {
            self.logged_at = Some(Instant::now());
            tracing::warn!("keep: cannot delete old files for now: {cause}");
        }
    }

    fn defer(&mut self, files: impl IntoIterator<Item = Candidate>, cause: io::Error) {
        self.warn(cause);
        self.deferred.extend(files);
    }

    /// True if more is due.
    fn step(&mut self) -> io::Result<bool> {
        let mut has_more = false;
        if self.deferred.is_empty() {
            self.retry = (Instant::now() + self.interval, self.interval);
        } else if Instant::now() >= self.retry.0 {
            let pause = (2 * self.retry.1).min(self.interval * MAX_RETRY_STEPS);
            self.retry = (Instant::now() + pause, pause);
            for batch in std::mem::take(&mut self.deferred).chunks(BATCH) {
                self.expire(batch.to_vec());
            }
        }
        for index in 0..self.queues.len() {
            let mut batch = Vec::new();
            let taken = self.take_due(index, &mut batch);
            self.expire(batch);
            has_more |= taken?;
        }
        let deferred = self.deferred.len() as u64;
        self.counts.deferred.store(deferred, Relaxed);
        if self.saved.1.elapsed() >= SAVE_INTERVAL {
            self.save()?;
        }
        Ok(has_more)
    }

    /// Moves a queue's next files to `batch`, as far as their time has come and the followers have
    /// done with them. True if there may be more.
    fn take_due(&mut self, index: usize, batch: &mut Vec<Candidate>) -> io::Result<bool> {
        let (access, queue) = (&self.access, &mut self.queues[index]);
        let (now, end, mut passed) = (SystemTime::now(), access.published.end(), None);
        for _ in 0..LINES_PER_STEP {
            let Some(next) = queue.files.front() else {
                if queue.read_line(&self.keep, end)? {
                    continue;
                }
                return Ok(false);
            };
            let is_waiting = !is_due(next, queue.age, now) && next.stored_at < now + CLOCK_SLACK;
            if is_waiting {
                return Ok(false);
            }
            let confirmed = *passed.insert(passed.map_or_else(|| confirmed(access), Ok)?);
            let obstacle = match self.deferred.len() {
                MAX_DEFERRED.. => Some(format!("{MAX_DEFERRED} files are put off already, for events that are set aside or deletions that fail")),
                _ => (next.last_needed > confirmed).then(|| format!("a follower's cursor in state/ has not passed event {}; if that follower is retired, remove its cursor", next.last_needed)),
            };
            if let Some(obstacle) = obstacle {
                if is_due(next, queue.age.saturating_add(OVERDUE), now) {
                    self.warn(&obstacle);
                }
                return Ok(false);
            }
            batch.extend(queue.files.pop_front());
            if batch.len() == BATCH {
                break;
            }
        }
        Ok(true)
    }

    /// Deletes those of `batch` that are still there, and defers those that cannot go yet.
    fn expire(&mut self, batch: Vec<Candidate>) {
        if batch.is_empty() {
            return;
        }
        // In this order, since a follower sets an event aside before it confirms it.
        let needs = confirmed(&self.access).and_then(|seq| Ok((seq, self.keep.held()?)));
        let (confirmed, held) = match needs {
            Ok(needs) => needs,
            Err(error) => return self.defer(batch, error),
        };
        let layout = Arc::clone(&self.access.layout);
        let (mut tree, now) = (Tree::new(&layout.files), SystemTime::now());
        let (mut jobs, mut verdicts) = (Vec::new(), Vec::new());
        for file in batch {
            let Some((folder, age)) = self.keep.rule_for(&file.path) else {
                continue;
            };
            let kept_folder = folder.map_or(0, |folder| folder.as_str().len());
            let must_stay = file.last_needed > confirmed
                || held.contains(&file.path)
                || !is_due(&file, age, now);
            match tree.fingerprint(&file.path) {
                Ok(Some(found)) if file.fingerprint.matches(found) && age != Duration::MAX => {
                    if must_stay {
                        self.deferred.push(file);
                        continue;
                    }
                    let (job, verdict) = deletion(&file, Rule::Expire(found), kept_folder);
                    jobs.push(job);
                    verdicts.push((file, verdict));
                }
                Ok(_) => {}
                Err(error) => self.defer([file], error),
            }
        }
        // All are sent before any verdict is awaited, so that they share a sync.
        for job in jobs {
            let _ = self.access.commits.send(Message::Commit(job));
        }
        for (file, verdict) in verdicts {
            let verdict = verdict.blocking_recv();
            match verdict.map(|verdict| verdict.map_err(|refusal| refusal.error)) {
                Ok(Ok(_)) => drop(self.counts.expired.fetch_add(1, Relaxed)),
                Ok(Err(CommitError::Io(error))) => self.defer([file], error),
                Ok(Err(_)) => {}
                Err(_) => self.deferred.push(file),
            }
        }
    }

    fn save(&mut self) -> io::Result<()> {
        let bookmark = Bookmark {
            rules: self.keep.rules(),
            places: self.queues.iter().map(AgeQueue::place).collect(),
            deferred: self.deferred.clone(),
        };
        self.saved.1 = Instant::now();
        if bookmark != self.saved.0 {
            bookmark.write(&self.access.layout)?;
            self.saved.0 = bookmark;
        }
        Ok(())
    }
}

/// The last event that no follower needs.
fn confirmed(access: &JournalAccess) -> io::Result<u64> {
    cursor::slowest(&access.layout, &access.running.lock())
}

fn is_due(file: &Candidate, age: Duration, now: SystemTime) -> bool {
    now.duration_since(file.stored_at)
        .is_ok_and(|own| own >= age)
}

type Verdict = oneshot::Receiver<Result<Committed, Refusal>>;

/// The folders that it empties go too, if their paths are longer than `kept_folder`.
fn deletion(file: &Candidate, rule: Rule, kept_folder: usize) -> (Box<Submission>, Verdict) {
    let files = vec![StoredFile::at(file.path.clone())];
    let receipt = Receipt {
        reason: Some(EXPIRED.into()),
        ..Receipt::draft(EventKind::Deleted, Stamp::now(), files)
    };
    let mut change = Change::new(receipt, vec![rule]);
    change.prunes_below = Some(kept_folder);
    let (reply, verdict) = oneshot::channel();
    (Box::new(Submission { change, reply }), verdict)
}
