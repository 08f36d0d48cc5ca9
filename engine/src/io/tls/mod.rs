//! TLS: rustls shakes hands and derives the keys, and ring protects the records where they lie.

mod certificate;
mod channel;
mod handshake;
mod keys;
mod traffic;

#[cfg(test)]
mod differential;
#[cfg(test)]
mod tests;

pub use certificate::{Http2, Tls, TlsError};
pub(super) use channel::Channel;
pub(super) use keys::{HEADER_LEN, MAX_RECORD};
