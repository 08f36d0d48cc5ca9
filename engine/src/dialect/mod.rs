//! The protocols of resumable uploads. Each reads heads into the steps of `upload`, and renders replies.

mod choice;
mod declared;
mod draft;
mod metadata;
mod methods;
mod result;
mod tus;

pub(crate) use choice::{label, protocol, protocol_of_fields, protocol_of_unread, resume};
pub use declared::DeclaredFile;
pub(crate) use draft::offer;
pub(crate) use tus::create;
