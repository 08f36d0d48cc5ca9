//! The kinds of value that flags take, for every part of the server that has flags.

mod secret;
pub(crate) mod units;

pub(crate) use secret::Secret;
