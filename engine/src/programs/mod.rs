//! What only `forebay` and `forebay-load` use. It is no part of the library's API.

#[cfg(feature = "server")]
mod routes;
mod units;

pub use units::{parse_size, parse_time};
#[cfg(feature = "server")]
pub use {crate::field::SECRET_FIELDS, crate::time_constant::TimeConstant, routes::whole_len};
