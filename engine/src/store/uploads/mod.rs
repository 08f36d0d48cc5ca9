//! Resumable uploads on disk, whatever the protocol: `resumable/ID.json` and `resumable/ID.data`.
//!
//! The record is the truth. It is changed in one step, and only after the bytes below its offset are
//! synced, so an offset that it has given is never taken back. Whatever the data file holds
//! beyond that offset means nothing. All of this blocks, and all that changes an upload needs
//! its lock.

mod disk;
mod finishing;
mod locks;
mod one_shot;
mod record;
mod sweeper;
mod terms;

pub(crate) use disk::Uploads;
pub(crate) use locks::Lock;
pub(crate) use record::{DraftState, PathRule, Role, UploadId, UploadRecord};
pub(super) use sweeper::Sweeper;
pub(crate) use terms::Terms;
