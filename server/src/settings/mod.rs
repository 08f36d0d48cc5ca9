//! The kinds of value that flags take, for every part of the server that has flags.

mod address;
mod choice;
pub(crate) mod lists;
mod secret;
mod text;
pub(crate) mod units;
pub(crate) mod url;

pub(crate) use address::{listen_address, network};
pub(crate) use choice::OneOf;
pub(crate) use secret::Secret;
pub(crate) use text::read_text;
