//! HTTP/1.1 as a client: one request out and one reply back, at the least cost to the sender.

mod client;
mod outgoing;
mod reply;
mod socket;
mod tls;

pub(crate) use client::{Client, Endpoint, Exchange};
pub(crate) use outgoing::{Piece, Request};
pub(crate) use reply::Reply;
pub(crate) use tls::Trust;
