//! One request's way from socket to store, its limits, and the handler's hooks.
//!
//! `upload` is the place to start: it reads top to bottom, from the head's checks to the commit.
//! `body` feeds it bytes, `parts` collects what they turn out to be, and `file` takes each file's
//! bytes to where the handler wants them.

mod action;
mod admission;
mod body;
mod budget;
mod context;
mod destination;
mod digest;
mod download;
mod file;
mod handler;
mod hooks;
mod inflate;
mod outcome;
mod pace;
mod parts;
mod reply;
mod request;
mod upload;
mod whole;
mod wire;

pub use crate::form::Progress;
pub use action::Action;
pub(crate) use action::Plan;
pub(crate) use body::{Body, Consumer};
pub(crate) use budget::Charge;
pub use context::RawPath;
pub(crate) use context::{Context, Settings, Shared};
pub use destination::{Destination, Sink};
pub(crate) use digest::{BASE64, Claimed};
pub(crate) use download::download;
pub use handler::{Handler, PartBegin, PartEnd};
pub(crate) use hooks::{AnyHandler, Hooks};
pub(crate) use outcome::receipt_reply;
pub use outcome::{Outcome, ReplyRecord};
pub use reply::Reply;
pub use request::Request;
pub(crate) use upload::{delete, receive};
pub(crate) use whole::{Source, Whole, receive_whole, screen};
pub(crate) use wire::{Manner, Wire};

/// What every step of one request needs.
pub(crate) struct Exchange<'a> {
    pub(crate) request: &'a Request,
    pub(crate) hooks: &'a mut dyn Hooks,
    /// From the end of the body to the commit, once there has been one.
    pub(crate) commit_time: Option<std::time::Duration>,
}
