//! The rules for forms, once for the server and every reader: heads, charsets, limits and filters. No I/O.

pub(super) mod charset;
mod checks;
mod disposition;
pub(super) mod head;
#[cfg(feature = "server")]
pub(super) mod header_fields;
#[cfg(feature = "server")]
pub(super) mod lasting;
pub(super) mod limits;
// A raw body as a file, previews and memory accounts are there for the server alone.
#[cfg_attr(not(feature = "server"), allow(dead_code))]
pub(super) mod decoder;
mod payload;
pub(super) mod transfer;
pub(super) mod types;
mod urlencoded;
