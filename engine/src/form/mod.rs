//! Forms read from any reader or stream.

// Until the server and the readers use all of it.
#![allow(dead_code, unused_imports)]

mod charset;
mod decoder;
mod disposition;
mod encode;
mod filter;
mod head;
mod limits;
mod payload;
mod rules;
mod signature;
mod transfer;

pub use crate::multipart::Error;
pub use encode::{ReadBody, StreamBody};
pub use head::PartHead;
pub use limits::{Limits, OnReject};

pub(crate) use decoder::{Decoder, Event, disposition_filename, is_multipart};
