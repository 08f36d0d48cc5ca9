//! The commit: a request's paths are checked, its line is synced, and its files are renamed.

pub(super) mod change;
pub(super) mod committer;
pub(super) mod expected;
mod free_path;
pub(super) mod group;
mod labelling;
mod renamer;
pub(super) mod rule;
