//! What a request does: admit, parts, destination, commit, and the handler's hooks among them.
//!
//! `upload` is the place to start: it reads top to bottom, from the head's checks to the commit.
//! `intake` pulls its bytes, `parts` collects what they turn out to be, and `stage` takes each
//! file's bytes to where the handler wants them.

mod action;
mod admission;
mod clients;
mod context;
mod delete;
mod destination;
mod digest;
mod download;
mod exchange;
mod finishing;
mod guard;
mod handler;
mod health;
mod hooks;
mod inflate;
mod intake;
mod keeper;
mod listing;
mod live;
mod outcome;
mod parts;
mod placement;
mod precedence;
mod request;
mod resumed;
mod stage;
mod terms;
mod upload;
mod whole;

pub use crate::form::Progress;
pub use action::Action;
pub(crate) use action::{Plan, Target};
pub(crate) use admission::{as_store_sees, check_target, codings, raw_name};
pub(crate) use clients::{ClientSlot, Clients, IsTrusted};
pub use context::RawPath;
pub(crate) use context::{Context, Settings, Shared};
pub(crate) use delete::delete;
pub use destination::{Destination, Sink};
pub(crate) use digest::{BASE64, Claimed, Subject};
pub(crate) use download::download;
pub(crate) use exchange::{Exchange, Headers};
pub use handler::{Handler, PartBegin, PartEnd};
pub(crate) use hooks::{AnyHandler, Hooks};
pub(crate) use intake::{Checked, Ending, Intake, Taken, Unannounced};
pub(crate) use keeper::{Keeper, Step};
pub(crate) use live::Live;
pub(crate) use outcome::receipt_reply;
pub use outcome::{Outcome, ReplyRecord};
pub(crate) use precedence::Precedence;
pub(crate) use request::Arrived;
pub use request::Request;
pub use resumed::ResumableUpload;
pub(crate) use stage::WriteStage;
pub(crate) use upload::receive;
pub(crate) use whole::{Source, Whole, receive_whole, screen};
