//! Resumable uploads, on the same pipeline and the same store as all others.
//!
//! `tus` and `draft` are the wire protocols and nothing else, and `dialect` chooses between them.
//! The rest knows none of their headers: `session` holds one upload's lock and record, `append`
//! adds a request's body to it, and `join` makes it from pieces. `one_shot` stands by while a first
//! request tries to bring all of it. `result` answers those who ask what came of it.

mod append;
mod declared;
mod dialect;
mod draft;
mod join;
mod lookup;
mod metadata;
mod one_shot;
mod result;
mod session;
mod target;
mod tus;
mod writing;

pub use declared::DeclaredFile;
pub(crate) use dialect::{label, protocol, protocol_of_fields, protocol_of_unread, resume};
pub(crate) use draft::offer;
pub(crate) use tus::create;
