//! The journal: its lines, its segment files, and the places in it that others go by.

pub(super) mod checkpoint;
pub(super) mod published;
pub(super) mod receipt;
pub(super) mod segments;
