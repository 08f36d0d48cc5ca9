//! Takes HTTP uploads apart and puts them on disk.

pub mod form;
pub mod multipart;

#[cfg(feature = "server")]
mod checksum;
#[cfg(feature = "server")]
mod http;
#[cfg(feature = "server")]
mod ingest;
#[cfg(feature = "server")]
mod io;
#[cfg(feature = "server")]
mod problem;
#[cfg(feature = "server")]
mod resumable;
#[cfg(feature = "server")]
mod runtime;
#[cfg(feature = "server")]
mod store;

#[cfg(feature = "server")]
pub use self::{
    checksum::{Checksum, UnknownChecksum},
    ingest::{
        Action, Destination, Handler, Outcome, PartBegin, PartEnd, Progress, RawPath, Record,
        Reply, Request, Sink,
    },
    io::{Backend, Tls, TlsError},
    problem::Problem,
    resumable::ResumableUpload,
    runtime::{Builder, Server, ServerError, Stats, Stopper},
    store::{
        Difference, Field, NameTemplate, Receipt, RejectedFile, StoreError, StorePath, StoredFile,
        TemplateError, Verification, verify,
    },
};
