//! What only `forebay` and `forebay-load` use. It is no part of the library's API.

#[cfg(feature = "server")]
mod routes;
mod units;

#[cfg(feature = "server")]
pub use routes::whole_len;
pub use units::{parse_size, parse_time};
