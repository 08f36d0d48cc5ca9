//! Drives the rules from a body: for the blocking and the async reader, and for the server's loop.

pub(super) mod blocking;
pub(super) mod disk;
#[cfg(feature = "server")]
pub(super) mod events;
pub(super) mod options;
pub(super) mod pull;
pub(super) mod source;
pub(super) mod stream;
pub(super) mod temp_file;
