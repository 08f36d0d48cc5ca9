//! The paths for which the bucket may not be as this node left it.
//!
//! A request that got no answer may still be on its way. Conditions keep it from undoing a later
//! write, but a late write finds its key as empty after a deletion as before, and not every store
//! has conditions on deletions.

use std::collections::HashMap;
use std::sync::Mutex;
use std::time::{Duration, Instant};

use forebay_engine::{StorePath, TimeConstant};

use super::version::{Standing, Version};
use crate::follow::mutex::lock;
use crate::follow::s3::Object;

/// A signature is good for 15 minutes.
const WRITE_LIFE: Duration = Duration::from_secs(16 * 60);
/// How long a file waits for a deletion of its path that got no answer.
static DELETION_LIFE: TimeConstant = TimeConstant::new("deletion_life", Duration::from_secs(30));
static FIRST_RECHECK: TimeConstant = TimeConstant::new("recheck_pause", Duration::from_secs(2));
const LONGEST_RECHECK: Duration = Duration::from_secs(120);

#[derive(Default)]
pub(in crate::follow) struct Doubts(Mutex<State>);

#[derive(Default)]
struct State {
    /// When the last request that may yet land was sent.
    writes: HashMap<StorePath, Instant>,
    deletions: HashMap<StorePath, Instant>,
    /// Deletions that the bucket may not show, by their path.
    tombstones: HashMap<StorePath, Tombstone>,
}

struct Tombstone {
    version: Version,
    /// When to look next, and the pause after that. `None` if the deletion has been set aside.
    recheck: Option<(Instant, Duration)>,
}

impl Doubts {
    pub(super) fn note_write(&self, path: &StorePath, at: Instant) {
        lock(&self.0).writes.insert(path.clone(), at);
    }

    pub(super) fn note_deletion(&self, path: &StorePath, at: Instant) {
        lock(&self.0).deletions.insert(path.clone(), at);
    }

    /// How much longer a deletion of `path` is feared.
    pub(super) fn deletion_feared_for(&self, path: &StorePath) -> Option<Duration> {
        DELETION_LIFE
            .get()
            .checked_sub(lock(&self.0).deletions.get(path)?.elapsed())
    }

    /// Says that `path` has been deleted from the bucket, or else that this was set aside.
    pub(in crate::follow) fn note_outcome(
        &self,
        path: &StorePath,
        version: &Version,
        is_deleted: bool,
    ) {
        let mut state = lock(&self.0);
        if state
            .tombstones
            .get(path)
            .is_some_and(|own| own.version.seq > version.seq)
        {
            return;
        }
        if is_deleted && !state.writes.contains_key(path) {
            return drop(state.tombstones.remove(path));
        }
        let tombstone = Tombstone {
            version: version.clone(),
            recheck: is_deleted
                .then(|| (Instant::now() + FIRST_RECHECK.get(), FIRST_RECHECK.get())),
        };
        state.tombstones.insert(path.clone(), tombstone);
    }

    /// Whether `object`, which is at `path`, is one that this node has deleted.
    pub(in crate::follow) fn is_deleted(&self, path: &StorePath, object: &Object) -> bool {
        let state = lock(&self.0);
        let tombstone = state.tombstones.get(path);
        tombstone.is_some_and(|own| own.version.standing(object) != Standing::Newer)
    }

    /// The deletions to repeat now. It also forgets what can no longer happen.
    pub(super) fn take_due(&self) -> Vec<(StorePath, Version)> {
        let (state, now, mut due) = (&mut *lock(&self.0), Instant::now(), Vec::new());
        state.writes.retain(|_, sent| sent.elapsed() < WRITE_LIFE);
        state
            .deletions
            .retain(|_, sent| sent.elapsed() < DELETION_LIFE.get());
        for (path, tombstone) in &mut state.tombstones {
            if let Some((next, pause)) = tombstone.recheck.as_mut().filter(|(next, _)| *next <= now)
            {
                due.push((path.clone(), tombstone.version.clone()));
                (*next, *pause) = (now + *pause, LONGEST_RECHECK.min(*pause * 2));
            }
        }
        due
    }

    /// Says that the deletion `version` has just been seen to hold.
    pub(super) fn note_recheck(&self, path: &StorePath, version: &Version) {
        let mut state = lock(&self.0);
        let is_own = state
            .tombstones
            .get(path)
            .is_some_and(|own| own.version.seq == version.seq);
        if is_own && !state.writes.contains_key(path) {
            state.tombstones.remove(path);
        }
    }

    /// Says that the event `version` has put an object at `path`, which ends any earlier deletion.
    pub(super) fn note_stored(&self, path: &StorePath, version: &Version) {
        let tombstones = &mut lock(&self.0).tombstones;
        if tombstones
            .get(path)
            .is_some_and(|own| own.version.seq < version.seq)
        {
            tombstones.remove(path);
        }
    }
}
