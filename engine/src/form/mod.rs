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

mod charset;
mod collected;
#[cfg(feature = "server")]
mod decoder;
mod deserialize;
mod disk;
mod disposition;
mod encode;
mod entry;
mod filter;
mod head;
mod label;
#[cfg(feature = "server")]
mod lasting;
mod limits;
#[cfg(feature = "server")]
mod mislabelled;
mod names;
mod options;
#[cfg(feature = "server")]
mod pairs;
mod part_buffer;
mod payload;
mod pull;
mod reader;
// A raw body as a file, previews and memory accounts are there for the server alone.
#[cfg_attr(not(feature = "server"), allow(dead_code))]
mod rules;
mod signature;
mod source;
mod spilled;
mod stream;
mod temp_file;
mod transfer;
mod urlencoded;

pub use crate::multipart::{Error, ErrorKind};
pub use collected::Form;
pub use encode::{ReadBody, StreamBody};
pub use entry::Entry;
pub use head::PartHead;
pub use limits::{Limits, OnReject};
pub use names::OnRepeat;
pub use options::{Options, Progress};
pub use pull::Rejected;
pub use reader::{Part, Reader};
pub use stream::{StreamPart, StreamReader};

#[cfg(feature = "server")]
pub(crate) use decoder::{
    Decoder, Event, disposition_filename, is_form_data, is_multipart, is_urlencoded,
};
#[cfg(feature = "server")]
pub(crate) use head::FileNames;
#[cfg(feature = "server")]
pub(crate) use lasting::FileLimits;
#[cfg(feature = "server")]
pub(crate) use mislabelled::FormCheck;
#[cfg(feature = "server")]
pub(crate) use pairs::{check_fields, decode_text};
#[cfg(feature = "axum")]
pub(crate) use source::Refused;

/// Runs the manual's examples as tests.
#[cfg(doctest)]
#[doc = include_str!("../../../docs/parsing.md")]
struct Manual;
