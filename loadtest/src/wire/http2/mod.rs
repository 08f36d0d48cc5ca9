//! HTTP/2, framed by the `h2` crate: a connection carries several requests at once.
//!
//! `client` finds a request a place on a `connection`, and `stream` sees it through, handing its
//! body to h2 by way of `feed`. A `driver` task for each connection runs h2, and moves bytes between
//! its `transport` and the socket. All of one connection stays on one thread.

mod client;
mod connection;
mod driver;
mod feed;
mod head;
mod pace;
mod stream;
mod transport;

pub(super) use client::Http2Client;
pub(super) use driver::Driver;
pub(crate) use head::check_head;

/// The protocol's name in a TLS handshake.
pub(super) const ALPN: &[u8] = b"h2";
