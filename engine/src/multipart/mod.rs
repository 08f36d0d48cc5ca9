//! Multipart bodies: bytes in, events out. No I/O and no clock.

mod content_type;
mod delimiter;
mod encode;
mod error;
mod headers;
mod margin;
mod parameters;
mod parser;
mod search;

pub use encode::{EncodeError, Encoder, PartLabel};
pub use error::{Error, ErrorKind};
pub use headers::Headers;
pub use parser::{Event, Parser};

pub(crate) use content_type::{ContentType, OCTET_STREAM, URLENCODED};
pub(crate) use error::quoted;
pub(crate) use headers::{Location, is_token, take};
pub(crate) use parameters::Parameters;
pub(crate) use parser::Token;
