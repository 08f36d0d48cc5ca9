//! HTTP as a client: one request out and one reply back, at the least cost to the sender.
//!
//! A `Request` and a `Reply` belong to no version of HTTP. `http1` and `http2` carry them, over
//! the same `socket`.

mod client;
mod endpoint;
mod http1;
mod http2;
mod reply;
mod request;
mod socket;
mod span;
mod tls;

pub(crate) use client::{Client, Exchange};
pub(crate) use endpoint::Endpoint;
pub(crate) use http2::check_head as check_http2_head;
pub(crate) use reply::Reply;
pub(crate) use request::{BodySection, Head, Request};
pub(crate) use tls::Trust;
