//! HTTP/2: many requests at once on one socket.
//!
//! The h2 crate runs the protocol. The `connection` reads and decrypts in large steps, and the `wire`
//! hands h2 one frame at a time. A stream's payload then gathers in its `inbox`, for its `reader`.
//!
//! What a client may send, the server must be able to hold, so `window` draws on the sockets' budget.

mod connection;
mod flood;
mod inbox;
mod reader;
mod sender;
mod session;
mod shared;
mod stream;
mod window;
mod wire;

pub(crate) use connection::Http2Connection;
pub(super) use reader::InboxReader;
pub(crate) use stream::{Accepted, Http2Stream};
