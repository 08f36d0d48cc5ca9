//! Files and folders, and what is known of the file system that they are on.

pub(super) mod alignment;
pub(super) mod area;
pub(super) mod dir;
pub(super) mod fault;
pub(super) mod file;
pub(super) mod file_system;
mod shared_sync;
