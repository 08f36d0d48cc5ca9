//! HTTP/1: one request after another, each with the socket to itself.

mod connection;
mod reader;
mod sender;
mod unframe;

pub(crate) use connection::Http1Connection;
pub(super) use reader::SocketReader;
