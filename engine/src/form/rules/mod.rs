//! The rules for forms, once for the server and every reader: heads, charsets, limits and filters. No I/O.

pub(super) mod charset;
pub(super) mod disposition;
pub(super) mod head;
#[cfg(feature = "server")]
pub(super) mod header_fields;
#[cfg(feature = "server")]
pub(super) mod lasting;
pub(super) mod limits;
pub(super) mod names;
// A raw body as a file, previews and memory accounts are there for the server alone.
#[cfg_attr(not(feature = "server"), allow(dead_code))]
pub(super) mod parts;
mod payload;
pub(super) mod transfer;
pub(super) mod types;
pub(super) mod urlencoded;
