//! Forms read from any reader, stream or slice, on any system and any runtime.
//!
//! | to | use |
//! |---|---|
//! | handle each part as it arrives, from [`Read`](std::io::Read) | [`Reader`] |
//! | the same from a stream of `Bytes`, as in axum or hyper | [`StreamReader`] |
//! | have the whole form, to look parts up by name or fill a struct | [`Form`] |
//! | send a form | [`ReadBody`], [`StreamBody`] |
//!
//! The readers apply the same rules as the server, with the same [`Limits`]: nested parts are
//! flattened, names and charsets are decoded, and base64 and quoted-printable are undone.

mod collected;
mod encode;
mod readers;
mod rules;

pub use crate::multipart::{Error, ErrorKind};
pub use collected::entry::Entry;
pub use collected::form::Form;
pub use encode::{EncodedBody, ReadBody, StreamBody};
pub use readers::blocking::{Part, Reader};
pub use readers::options::{Options, Progress};
pub use readers::pull::Rejected;
pub use readers::stream::{StreamPart, StreamReader};
pub use rules::head::PartHead;
pub use rules::limits::{Limits, OnReject, OnRepeat};

#[cfg(feature = "axum")]
pub(crate) use readers::{disk::Disk, source::OwnError};
#[cfg(feature = "server")]
pub(crate) use {
    readers::events::FormEvent,
    rules::decoder::Decoder,
    rules::head::FileNames,
    rules::header_fields::{check_fields, decode_text, disposition_filename, is_form_data},
    rules::lasting::FileLimits,
    rules::types::mislabelled::FormCheck,
};

/// Runs the manual's examples as tests.
#[cfg(doctest)]
#[doc = include_str!("../../../docs/parsing.md")]
struct Manual;
