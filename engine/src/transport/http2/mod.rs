//! HTTP/2: many requests at once on one socket.
//!
//! The h2 crate runs the protocol, but never holds a body: it reads into buffers of one frame, from
//! which the payload would need a second copy. So the connection reads and decrypts in large chunks,
//! and the `wire` shows h2 each DATA frame with blanks for its payload. As much as h2 accepts of
//! those is what the stream's `inbox` may yield, and its `body` copies that from the chunks to a
//! buffer that is written directly. That is the one copy.
//!
//! What a client may send, the server must be able to hold, so `window` draws on the sockets' budget.

mod body;
mod connection;
mod flood;
mod inbox;
mod sender;
mod session;
mod shared;
mod stream;
mod window;
mod wire;

pub(super) use body::Body;
pub(crate) use connection::Connection;
pub(crate) use stream::{Accepted, Stream};
