//! Uploads that can take several requests, whatever their protocol.
//!
//! A request takes the upload's lock (`locked`) and its record (`session`). The loop in `receive`
//! then takes the body as any other, and `saving` keeps its bytes if no commit follows.

pub(super) mod join;
pub(super) mod locked;
pub(super) mod saving;
pub(super) mod session;
pub(super) mod target;
