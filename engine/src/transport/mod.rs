//! One request's stream, plain or under TLS: waiting, pacing, unframing, interim replies and the
//! reply. Nothing above this module knows a socket or an HTTP version.
//!
//! A [`Connection`] reads heads and sends replies. Between the two, a [`Body`] yields the payload,
//! in the buffer that it can be written from.

mod body;
mod budget;
mod cadence;
mod connection;
mod pace;
mod pieces;
mod reply;
mod sender;
mod shared;
mod unframe;

pub(crate) use body::{Body, Demand};
pub(crate) use budget::Charge;
pub(crate) use connection::Connection;
pub(crate) use pieces::{NextPiece, Piece, Pieces};
pub use reply::Reply;
pub(crate) use sender::ReplyFraming;
pub(crate) use shared::{Bounds, Transport};
