//! The last event of each path, among those that a follower has not confirmed.

use std::collections::HashMap;
use std::hash::{BuildHasher, RandomState};
use std::io;

use super::feed::Feed;
use crate::store::journal::segments::Position;
use crate::store::{EventKind, StorePath};

pub(super) struct Latest {
    feed: Feed,
    /// A backlog can be millions of files, so a path is known by a keyed hash of 128 bits.
    events: HashMap<[u64; 2], (u64, EventKind)>,
    key: RandomState,
    /// The events up to this one have been removed from `events`.
    pruned: u64,
}

impl Latest {
    pub(super) fn new(feed: Feed) -> Self {
        Self {
            pruned: feed.last_read,
            feed,
            events: HashMap::new(),
            key: RandomState::new(),
        }
    }

    /// Takes in the events up to `end`, and may know of later ones.
    pub(super) fn find(
        &mut self,
        path: &StorePath,
        confirmed: u64,
        end: Position,
    ) -> io::Result<Option<(u64, EventKind)>> {
        while let Some(event) = self.feed.next(end)? {
            for file in event.files.iter().filter(|_| event.seq > confirmed) {
                self.events
                    .insert(self.hash(&file.path), (event.seq, event.event));
            }
        }
        // Only when half has been confirmed, so that each entry is looked at a few times in all.
        if confirmed - self.pruned > self.feed.last_read.saturating_sub(confirmed) {
            self.events.retain(|_, (seq, _)| *seq > confirmed);
            self.events.shrink_to_fit();
            self.pruned = confirmed;
        }
        let found = self.events.get(&self.hash(path)).copied();
        Ok(found.filter(|(seq, _)| *seq > confirmed))
    }

    fn hash(&self, path: &StorePath) -> [u64; 2] {
        [0_u8, 1].map(|half| self.key.hash_one((half, path)))
    }
}
