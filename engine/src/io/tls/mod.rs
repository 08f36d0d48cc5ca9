//! TLS: rustls shakes hands and derives the keys, and the records are opened and sealed here, with
//! aws-lc-rs, so that their plaintext is never copied.

mod certificate;
mod channel;
mod handshake;
mod hello;
mod keys;
mod traffic;

#[cfg(test)]
mod differential;
#[cfg(test)]
mod tests;

pub use certificate::{Http2, Tls, TlsError};
pub(super) use channel::Channel;
pub(super) use keys::{HEADER_LEN, MAX_RECORD};
