//! The store, format 1: staging, naming, journal and recovery. docs/store-format.md and
//! docs/commits.md specify it.
//!
//! Workers write files in `staging/`. One thread, the committer, owns everything else
//! that changes: it checks each request, appends its journal line, which is the commit, and
//! has its files renamed into `files/`. Whatever can refuse a request does so before that line.

mod commit;
mod durability;
mod error;
mod expiry;
mod file_info;
mod fingerprint;
mod follow;
mod handle;
mod health;
mod journal;
mod layout;
mod order;
mod path;
mod periodic;
mod recovery;
mod staged;
mod staging;
mod uploads;
pub(super) mod verify;

mod live;
#[cfg(test)]
mod tests;

pub(crate) use live::broadcast::{Broadcast, LiveFile, LivePhase};
pub(crate) use live::{Live, Publication};

pub(crate) use commit::change::{Change, Committed};
pub(crate) use commit::group::Refusal;
pub(crate) use commit::rule::{Precondition, Rule};
pub(crate) use error::CommitError;
pub use error::StoreError;
pub use expiry::Keep;
pub use file_info::{FileInfo, Labels};
pub use follow::{FileVersion, Follower};
pub(crate) use handle::{Store, StoreOptions};
pub(crate) use journal::receipt::Stamp;
pub use journal::receipt::{EventKind, Receipt, RejectedFile, StoredFile};
pub(crate) use order::{Order, Place};
pub(crate) use path::known::OpenedFile;
pub(crate) use path::listing::ListingQuery;
pub use path::listing::{Listing, ListingEntry};
pub use path::store_path::StorePath;
pub use path::template::{NameTemplate, TemplateError};
pub(crate) use path::template::{Original, safe_path};
pub(crate) use staged::StagedFile;
pub(crate) use staging::Staging;
pub(crate) use uploads::{
    Creation, Dialect, DraftState, Finishing, Lock, PathRule, Role, Terms, UploadId, UploadRecord,
    Uploads,
};
pub use verify::{Difference, Finding, Verification, verify, verify_each};
