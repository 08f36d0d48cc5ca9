//! HTTP/1: one request after another, each with the socket to itself.

mod body;
mod connection;
mod sender;
mod unframe;

pub(super) use body::Body;
pub(crate) use connection::Connection;
pub(super) use sender::ReplyFraming;
