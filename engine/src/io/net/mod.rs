//! Listeners and clients' sockets: waiting for bytes, reading them into buffers, and sending.

pub(super) mod arrival;
pub(super) mod backlog;
pub(super) mod filling;
pub(super) mod listener;
mod records;
pub(super) mod scratch;
pub(super) mod socket;
mod sockopt;
mod window;
