//! Takes HTTP uploads apart and puts them on disk. One parser serves three levels:
//!
//! - [`form`] reads forms from any reader, stream or slice, on any system and any runtime. With
//!   the feature `axum`, `extract` has them as extractors.
//! - [`multipart`] is the parser and encoder alone: bytes in, events out, and no I/O.
//! - `Server` is the thread-per-core io_uring engine for Linux, steered by a `Handler`. It is the
//!   default feature, `server`.

// Some items serve only the feature `programs`. The workspace is checked with it.
#![cfg_attr(
    all(feature = "server", not(feature = "programs")),
    allow(dead_code, unreachable_pub)
)]

#[cfg(feature = "axum")]
pub mod extract;
pub mod form;
pub mod multipart;
#[cfg(feature = "programs")]
#[doc(hidden)]
pub mod programs;
#[cfg(feature = "server")]
pub mod testing;

#[cfg(feature = "server")]
mod api;
#[cfg(feature = "server")]
mod checksum;
#[cfg(feature = "server")]
mod dialect;
#[cfg(feature = "server")]
mod field;
#[cfg(feature = "server")]
mod http;
#[cfg(feature = "server")]
mod inflate;
#[cfg(feature = "server")]
mod io;
#[cfg(feature = "server")]
mod runtime;
#[cfg(feature = "server")]
mod serve;
#[cfg(feature = "server")]
mod store;
#[cfg(feature = "server")]
mod time_constant;
#[cfg(feature = "server")]
mod transport;
#[cfg(feature = "server")]
mod upload;

#[cfg(feature = "server")]
use time_constant::TimeConstant;

#[cfg(feature = "server")]
pub use self::api::{
    Action, Destination, Handler, Outcome, PartBegin, PartEnd, Problem, ProblemKind, RawPath,
    Reply, ReplyRecord, Request, ResumableUpload, Sink,
};
#[cfg(feature = "server")]
pub use self::checksum::{Checksum, UnknownChecksum};
#[cfg(feature = "server")]
pub use self::dialect::DeclaredFile;
#[cfg(feature = "server")]
pub use self::field::Field;
#[cfg(feature = "server")]
pub use self::form::Progress;
#[cfg(feature = "server")]
pub use self::io::{Backend, Http2, Tls, TlsError};
#[cfg(feature = "server")]
pub use self::runtime::{Builder, Server, ServerError, Stats, Stopper};
#[cfg(feature = "server")]
pub use self::store::{
    Difference, EventKind, FileInfo, FileVersion, Finding, Follower, Keep, Labels, Listing,
    ListingEntry, NameTemplate, Receipt, RejectedFile, StoreError, StorePath, StoredFile,
    TemplateError, Verification, verify, verify_each,
};

/// The manual's examples are tested too.
#[cfg(all(doctest, feature = "server"))]
#[doc = include_str!("../../docs/library.md")]
struct Manual;

#[cfg(all(doctest, feature = "server"))]
#[doc = include_str!("../../docs/guides/embedding.md")]
struct EmbeddingGuide;

#[cfg(all(doctest, feature = "axum"))]
#[doc = include_str!("../../docs/guides/axum.md")]
struct AxumGuide;
