//! One run: its uploads, when they are due, and the record of how they went.

pub(crate) mod accepted;
pub(crate) mod interruption;
pub(crate) mod schedule;
pub(crate) mod tally;
pub(crate) mod timeline;
pub(crate) mod upload;
