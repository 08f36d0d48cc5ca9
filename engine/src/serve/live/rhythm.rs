//! How long a stream's segments take to arrive.
//!
//! The end of a chunked body has to be looked for every few frames, which is most of what a live
//! channel costs. But a segment takes as long as those before it, so until then it can be left alone.

use std::collections::HashMap;
use std::hash::{BuildHasher, RandomState};
use std::time::Duration;

use crate::StorePath;

/// Beyond this many, all are learnt anew.
const MAX_STREAMS: usize = 14_000;
/// A file that comes faster is not being encoded as it is sent.
const MIN_TIME: Duration = Duration::from_millis(400);

/// A stream is the files of one extension in one folder.
#[derive(Default)]
pub(super) struct Rhythms {
    streams: HashMap<u64, [Duration; 4]>,
    key: RandomState,
}

impl Rhythms {
    pub(super) fn note(&mut self, path: &StorePath, took: Duration) {
        if self.streams.len() >= MAX_STREAMS {
            self.streams.clear();
        }
        let last_few = self.streams.entry(self.hash(path)).or_insert([took; 4]);
        last_few.rotate_right(1);
        last_few[0] = took;
    }

    /// The time within which an upload to `path` is unlikely to end.
    pub(super) fn least_time(&self, path: &StorePath) -> Option<Duration> {
        let shortest = self.streams.get(&self.hash(path))?.iter().min()?;
        Some(*shortest).filter(|&time| time >= MIN_TIME)
    }

    fn hash(&self, path: &StorePath) -> u64 {
        let (folder, name) = path.split();
        self.key.hash_one((folder, name.rsplit('.').next()))
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn the_shortest_of_a_streams_last_segments_counts() {
        let (mut rhythms, ms) = (Rhythms::default(), Duration::from_millis);
        let path = |text| StorePath::new(text).unwrap();
        rhythms.note(&path("a/1.m4s"), ms(1000));
        rhythms.note(&path("a/s.mpd"), ms(1));
        for expected in [1000, 1000, 1000, 2000] {
            rhythms.note(&path("a/2.m4s"), ms(2000));
            assert_eq!(rhythms.least_time(&path("a/3.m4s")), Some(ms(expected)));
        }
        assert_eq!(rhythms.least_time(&path("a/s.mpd")), None);
        assert_eq!(rhythms.least_time(&path("b/3.m4s")), None);
    }
}
