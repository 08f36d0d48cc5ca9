//! Removes what has grown old: stored files, by the rules of [`Keep`], and journal segments.
//!
//! Each has a thread of its own, and removes nothing that a follower has yet to confirm.

mod bookmark;
mod files;
mod queue;
mod retention;
mod rules;

pub(super) use files::{ExpiryCounts, start_expiry};
pub(super) use retention::start_retention;
pub use rules::Keep;
