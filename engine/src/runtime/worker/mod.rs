//! A worker's life: it accepts connections, reads their heads, and serves each request in `exchange`.

pub(super) mod accept;
mod arrival;
pub(super) mod balance;
mod connection;
mod exchange;
mod incoming;
pub(super) mod local;
mod streams;
