//! TLS: rustls shakes hands and derives the keys, and ring protects the records where they lie.

mod certificate;
mod handshake;
mod keys;
mod session;
mod traffic;

pub use certificate::{Tls, TlsError};
pub(super) use keys::{HEADER_LEN, MAX_PLAINTEXT, MAX_RECORD};
pub(super) use session::Session;
