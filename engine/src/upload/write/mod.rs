//! Takes what a body turns out to hold to its destinations.

pub(super) mod parts;
mod path;
pub(super) mod stage;
mod syncing;
