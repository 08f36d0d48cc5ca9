//! Takes what a body turns out to hold to the hooks, and from there to its destinations.

pub(super) mod files;
pub(super) mod parts;
mod path;
pub(super) mod replay;
pub(super) mod screen;
pub(super) mod stage;
