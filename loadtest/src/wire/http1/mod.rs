//! HTTP/1.1: a connection carries one request at a time.

mod client;
mod outgoing;
mod reader;

pub(super) use client::Http1Client;
