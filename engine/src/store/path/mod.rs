//! Paths below `files/`: their rules, the templates that make them, and looking them up.

pub(super) mod known;
pub(super) mod listing;
pub(super) mod names;
pub(super) mod store_path;
pub(super) mod template;
pub(super) mod tree;
