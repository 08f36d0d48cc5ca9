//! The one upload loop, for forms, raw bodies and resumable uploads. Start in `receive`.
//!
//! `admission` reads the head, `read` takes and decodes the body, `write` takes what it holds to
//! its destinations, and `commit` stores that. `resumable` keeps an upload between requests.

mod admission;
mod commit;
mod read;
pub(super) mod receive;
mod resumable;
mod write;

pub(crate) use admission::{Brings, as_store_sees, check_target, codings, raw_name};
pub(crate) use commit::delete;
pub(crate) use read::digest::{BASE64, Claimed, Subject};
pub(crate) use receive::receive;
pub(crate) use resumable::join::{HeldPieces, join};
pub(crate) use resumable::locked::not_found;
pub(crate) use resumable::session::{Session, check_size};
pub(crate) use resumable::target::{file_head, to_store};
