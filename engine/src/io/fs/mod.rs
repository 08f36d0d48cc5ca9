//! Files and folders, and what is known of the file system that they are on.

pub(super) mod alignment;
pub(super) mod area;
mod cached;
pub(super) mod dir;
pub(super) mod excerpt;
pub(super) mod extents;
pub(super) mod fault;
pub(super) mod file;
pub(super) mod file_system;
mod shared_sync;
pub(super) mod sorted;
pub(super) mod watch;
