//! How far expiry has got: `state/keep.json`. An old one costs only time, since a file that has
//! gone is passed over.

use std::io;
use std::time::Duration;

use serde::{Deserialize, Serialize};

use super::queue::Candidate;
use crate::StorePath;
use crate::store::journal::segments::Position;
use crate::store::layout::Layout;

const FILE: &str = "keep.json";

#[derive(Clone, Default, PartialEq, Serialize, Deserialize)]
pub(super) struct Bookmark {
    /// Under other rules, the places mean nothing.
    pub(super) rules: Vec<(Option<StorePath>, Duration)>,
    /// For each age, shortest first, the first line that has not been dealt with.
    pub(super) places: Vec<Position>,
    /// The files before those places that could not go yet.
    pub(super) deferred: Vec<Candidate>,
}

impl Bookmark {
    /// An unreadable one has no rules.
    pub(super) fn read(layout: &Layout) -> io::Result<Option<Self>> {
        let json = layout.state.read(FILE)?;
        Ok(json.map(|json| serde_json::from_slice(&json).unwrap_or_default()))
    }

    pub(super) fn write(&self, layout: &Layout) -> io::Result<()> {
        let json = [serde_json::to_vec(self)?, b"\n".into()].concat();
        (layout.names).write_whole(&layout.state, FILE, &json, true)
    }
}

/// The oldest segment that expiry has yet to read, whether or not it is running.
pub(super) fn first_needed(layout: &Layout) -> io::Result<u64> {
    Ok(match Bookmark::read(layout)? {
        Some(bookmark) if bookmark.rules.is_empty() => 0,
        bookmark => {
            let places = bookmark.into_iter().flat_map(|bookmark| bookmark.places);
            places.map(|place| place.segment).min().unwrap_or(u64::MAX)
        }
    })
}
