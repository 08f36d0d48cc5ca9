//! Takes a body from the transport, decodes it, and checks it against its digests.

pub(super) mod decoder;
pub(super) mod digest;
pub(super) mod intake;
