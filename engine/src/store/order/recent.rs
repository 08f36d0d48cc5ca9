//! The last change of each path that a request has named lately, in a fixed amount of memory.

use std::collections::HashMap;
use std::hash::{BuildHasher, RandomState};
use std::time::{Duration, Instant};

use crate::TimeConstant;
use crate::store::StorePath;

/// At least this many paths are remembered, and at most twice as many.
const PATHS: usize = 7000;
/// Versions that are committed further apart were written in different seconds.
static SOON: TimeConstant = TimeConstant::new("changes_soon", Duration::from_secs(2));

#[derive(Clone, Copy)]
pub(super) struct Change {
    /// When the latest of the requests began that would have undone any earlier change.
    pub(super) began: Option<Instant>,
    /// Whether it followed soon on the one before.
    pub(super) came_soon: bool,
    made_at: Instant,
}

/// A path is known by a keyed hash of 128 bits.
#[derive(Default)]
pub(super) struct RecentChanges {
    newer: HashMap<[u64; 2], Change>,
    older: HashMap<[u64; 2], Change>,
    key: RandomState,
}

impl RecentChanges {
    pub(super) fn find(&self, path: &StorePath) -> Option<Change> {
        self.get(self.hash(path))
    }

    pub(super) fn note(&mut self, path: &StorePath, began: Option<Instant>) {
        let (hash, now) = (self.hash(path), Instant::now());
        let last = self.get(hash);
        if self.newer.len() >= PATHS {
            std::mem::swap(&mut self.newer, &mut self.older);
            self.newer.clear();
        }
        let change = Change {
            began: began.max(last.and_then(|last| last.began)),
            came_soon: last.is_some_and(|last| now - last.made_at < SOON.get()),
            made_at: now,
        };
        self.newer.insert(hash, change);
    }

    fn get(&self, hash: [u64; 2]) -> Option<Change> {
        self.newer.get(&hash).or(self.older.get(&hash)).copied()
    }

    fn hash(&self, path: &StorePath) -> [u64; 2] {
        [0_u8, 1].map(|half| self.key.hash_one((half, path)))
    }
}
