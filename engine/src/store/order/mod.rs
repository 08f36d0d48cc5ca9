//! The order of changes to one path.

pub(super) mod line;
mod recent;
