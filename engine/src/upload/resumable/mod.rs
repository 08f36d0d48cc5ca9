//! Uploads that can take several requests, whatever their protocol.

mod append;
pub(super) mod join;
mod lookup;
pub(super) mod one_shot;
pub(super) mod session;
pub(super) mod target;
pub(super) mod writing;
