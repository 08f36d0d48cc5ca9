//! What the server's own HTTP requests have in common.

pub(crate) mod client;
mod signer;

pub(crate) use signer::Signer;
