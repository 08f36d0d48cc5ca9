//! Resumable uploads, on the same pipeline and the same store as all others.
//!
//! `tus` is the wire protocol and nothing else. The rest knows none of its headers: `session` holds
//! one upload's lock and record, `append` adds a request's body to it, and `join` makes it from
//! pieces. `result` answers those who ask what came of it.

mod append;
mod declared;
mod dialect;
mod join;
mod lookup;
mod result;
mod session;
mod tus;

pub use declared::DeclaredFile;
pub(crate) use dialect::{label, protocol, protocol_of_fields, protocol_of_unread};
pub(crate) use tus::{create, resume};
