//! Resumable uploads on disk, whatever the protocol: `resumable/ID.json` and `resumable/ID.data`.
//!
//! The record is the truth. It counts only bytes that have been synced, so an offset that it has
//! given is never taken back. Whatever the data file holds beyond that offset means nothing. All of
//! this blocks, and all that changes an upload needs its lock.

mod data;
mod finishes;
mod id;
mod locks;
mod record;
mod records;
mod sweeper;
mod terms;

pub(crate) use finishes::{Finishes, Finishing};
pub(crate) use id::UploadId;
pub(crate) use locks::Lock;
pub(crate) use record::{Dialect, DraftState, PathRule, Role, UploadRecord};
pub(super) use records::read_name;
pub(crate) use records::{Creation, Uploads};
pub(super) use sweeper::start_sweeper;
pub(crate) use terms::Terms;
