//! The last change of each path that a request has named lately, in a fixed amount of memory.

use std::collections::HashMap;
use std::time::{Duration, Instant};

use crate::TimeConstant;

/// At least this many paths are remembered, and at most twice as many.
const PATHS: usize = 7000;
/// Versions that are committed further apart were written in different seconds.
static SOON: TimeConstant = TimeConstant::new("changes_soon", Duration::from_secs(2));

#[derive(Clone, Copy)]
pub(super) struct LastChange {
    /// When the latest of the requests began that would have undone any earlier change.
    pub(super) began: Option<Instant>,
    /// Whether it followed soon on the one before.
    pub(super) came_soon: bool,
    made_at: Instant,
}

/// By the hashes of their paths.
#[derive(Default)]
pub(super) struct RecentChanges {
    newer: HashMap<(u64, u64), LastChange>,
    older: HashMap<(u64, u64), LastChange>,
}

impl RecentChanges {
    pub(super) fn find(&self, hash: (u64, u64)) -> Option<LastChange> {
        self.newer.get(&hash).or(self.older.get(&hash)).copied()
    }

    pub(super) fn note(&mut self, hash: (u64, u64), began: Option<Instant>) {
        let (last, now) = (self.find(hash), Instant::now());
        if self.newer.len() >= PATHS {
            std::mem::swap(&mut self.newer, &mut self.older);
            self.newer.clear();
        }
        let change = LastChange {
            began: began.max(last.and_then(|last| last.began)),
            came_soon: last.is_some_and(|last| now - last.made_at < SOON.get()),
            made_at: now,
        };
        self.newer.insert(hash, change);
    }
}
