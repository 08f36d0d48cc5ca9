//! The few requests of the S3 API that shipping needs.
//!
//! object_store finds the credentials and signs. Its own client is not used, since it cannot put
//! a condition on a completion or a deletion, takes any 404 for an absent key, and looks for
//! `SlowDown` in an answer that holds the key. Here an answer counts only if it is the bucket's own.
//!
//! Nothing here knows of the journal, or of which key a file gets.

mod bucket;
mod config;
mod error;
mod link;
mod multipart;
mod object;
mod payload;
mod request;
mod signer;
mod support;

pub(super) use bucket::Bucket;
pub(super) use error::Error;
pub(super) use multipart::{MultipartUpload, Part};
pub(crate) use object::Object;
pub(super) use object::{Attributes, Expected, Key};
pub(super) use payload::Content;
pub(super) use support::Checksum;
