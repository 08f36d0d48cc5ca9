//! What kind of file a part is, by its label, its name and its first bytes, and whether that is allowed.

pub(crate) mod filter;
mod label;
#[cfg(feature = "server")]
pub(crate) mod mislabelled;
pub(crate) mod signature;
