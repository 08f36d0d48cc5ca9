//! The IETF's drafts of "Resumable Uploads for HTTP": their methods, statuses and headers.

mod create;
mod headers;
mod replies;
mod resume;
mod version;

pub(crate) use create::offer;
pub(super) use headers::{creation, version_to_offer};
pub(super) use replies::label;
pub(super) use resume::resume;
