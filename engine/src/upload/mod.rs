//! The one upload loop, for forms, raw bodies and resumable uploads. Start in `receive`.

mod admission;
mod delete;
mod keeper;
mod precedence;
mod read;
pub(super) mod receive;
mod resumable;
mod whole;
mod write;

pub(crate) use admission::{as_store_sees, check_target, codings, raw_name};
pub(crate) use delete::delete;
pub(crate) use precedence::{Precedence, Unqueued};
pub(crate) use read::digest::{BASE64, Claimed, Subject};
pub(crate) use receive::receive;
pub(crate) use resumable::join::Pieces;
pub(crate) use resumable::one_shot::OneShot;
pub(crate) use resumable::session::{
    LockedUpload, Session, file_head, method, method_not_allowed, not_found,
};
pub(crate) use resumable::target::to_store;
pub(crate) use resumable::writing::check_size;
