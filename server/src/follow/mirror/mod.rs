//! Makes the bucket a mirror of `files/`: one attempt to leave a path there as an event left it here,
//! unless the bucket has something newer.
//!
//! `lookup` defines [`Mirror`] and finds a path's object. `clashes` and `conflicts` keep one file's
//! object from harming another's, and `copy` and `delete` make the changes. When to try, and how
//! often, is for `ship` to say.

mod clashes;
mod conflicts;
mod copy;
mod delete;
mod lookup;
mod marks;
mod metadata;
mod names;
mod progress;
mod transfer;
mod unanswered;

pub(super) use copy::{FileCopy, History};
pub(super) use lookup::Mirror;
pub(super) use marks::{MarkedReceipt, Reason, Unshipped, refused_paths};
pub(super) use metadata::{LocalFile, Stamp, Standing, Version};
pub(super) use names::{any_fold_together, folded, folders_above};
pub(super) use progress::Progress;
pub(super) use transfer::{MAX_OBJECT, MIN_PART};
pub(super) use unanswered::{RequestKind, Unanswered};
