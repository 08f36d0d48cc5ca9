//! Makes the bucket a mirror of `files/`.

mod clashes;
mod conflicts;
pub(crate) mod copy;
mod lookup;
pub(crate) mod metadata;
pub(crate) mod names;
pub(crate) mod progress;
pub(crate) mod transfer;
pub(crate) mod unanswered;
