//! Takes a body from the transport, and checks it against its digests.

pub(super) mod digest;
pub(super) mod intake;
