//! One request's way from socket to store, its limits, and the handler's hooks.
//!
//! `upload` is the place to start: it reads top to bottom, from the head's checks to the commit.
//! `body` feeds it bytes, `parts` collects what they turn out to be, and `file` takes each file's
//! bytes to where the handler wants them.

mod action;
mod admission;
mod context;
mod destination;
mod digest;
mod download;
mod exchange;
mod file;
mod guard;
mod handler;
mod hooks;
mod inflate;
mod outcome;
mod parts;
mod request;
mod resumed;
mod upload;
mod whole;

pub use crate::form::Progress;
pub use action::Action;
pub(crate) use action::Plan;
pub use context::RawPath;
pub(crate) use context::{Context, Settings, Shared};
pub use destination::{Destination, Sink};
pub(crate) use digest::{BASE64, Claimed};
pub(crate) use download::download;
pub(crate) use exchange::Exchange;
pub use handler::{Handler, PartBegin, PartEnd};
pub(crate) use hooks::{AnyHandler, Hooks};
pub(crate) use outcome::receipt_reply;
pub use outcome::{Outcome, ReplyRecord};
pub use request::Request;
pub use resumed::ResumableUpload;
pub(crate) use upload::{delete, receive};
pub(crate) use whole::{Source, Whole, receive_whole, screen};
