//! What a handler sees, and the state that all requests of a worker share.

mod action;
mod clients;
mod context;
mod destination;
mod handler;
mod hooks;
mod outcome;
mod pieces;
mod problem;
mod reply;
mod request;
mod resumable;

pub(crate) use pieces::{NextPiece, Piece, Pieces};
pub use reply::Reply;
pub(crate) use reply::{Content, date_now};

pub use action::Action;
pub(crate) use action::{Plan, Target};
pub(crate) use clients::{ClientSlot, Clients, IsTrusted};
pub use context::RawPath;
pub(crate) use context::{Context, Settings, Shared, reach};
pub(crate) use destination::{AnySink, Name};
pub use destination::{Destination, Sink};
pub use handler::{Handler, PartBegin, PartEnd};
pub(crate) use hooks::erased::AnyHandler;
pub(crate) use hooks::exchange::{Exchange, Headers};
pub(crate) use outcome::receipt_reply;
pub use outcome::{Outcome, ReplyRecord};
pub(crate) use problem::Protocol;
pub use problem::{Problem, ProblemKind};
pub use request::Request;
pub use resumable::ResumableUpload;
