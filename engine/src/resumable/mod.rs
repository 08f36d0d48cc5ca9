//! Resumable uploads, on the same pipeline and the same store as all others.
//!
//! `tus` is the wire protocol and nothing else. The rest knows no header: `session` holds one
//! upload's lock and record, `append` adds a request's body to it, and `join` makes it from pieces.

mod append;
mod join;
mod session;
pub(crate) mod tus;
mod upload;

pub use upload::ResumableUpload;
