//! The store, format 1: staging, naming, journal and recovery. docs/store-format.md and
//! docs/commits.md specify it.
//!
//! Workers write files in `staging/`. One thread, the committer, owns everything else
//! that changes: it checks each request, appends its journal line, which is the commit, and
//! has its files renamed into `files/`. Whatever can refuse a request does so before that line.

mod checkpoint;
mod commit;
mod durability;
mod error;
mod event;
mod expected;
mod file_info;
mod fingerprint;
mod follow;
mod group;
mod handle;
mod health;
mod journal;
mod labelling;
mod layout;
mod listing;
mod marking;
mod mutex;
mod naming;
mod order;
mod path;
mod periodic;
mod placer;
mod placing;
mod precondition;
mod published;
mod recent;
mod recovery;
mod staged;
mod staging;
mod tree;
mod undecided;
mod uploads;
mod verify;

#[cfg(test)]
mod tests;

pub(crate) use error::CommitError;
pub use error::StoreError;
pub(crate) use event::Stamp;
pub use event::{EventKind, Receipt, RejectedFile, StoredFile};
pub use file_info::{FileInfo, Labels};
pub use follow::{FileVersion, Follower, Keep};
pub(crate) use handle::{Closer, Options, Store};
pub(crate) use listing::ListingQuery;
pub use listing::{Listing, ListingEntry};
pub use naming::{NameTemplate, TemplateError};
pub(crate) use naming::{Original, safe_path};
pub(crate) use order::{Arrival, Turn};
pub use path::StorePath;
pub(crate) use placing::{Committed, Rule};
pub(crate) use precondition::Precondition;
pub(crate) use staged::StagedFile;
pub(crate) use staging::Staging;
pub(crate) use uploads::{
    DraftState, Lock, PathRule, Role, Terms, UploadId, UploadRecord, Uploads,
};
pub use verify::{Difference, Verification, verify};
