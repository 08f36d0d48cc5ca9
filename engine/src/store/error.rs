//! Why a store cannot be opened, and why a request cannot be committed.

use std::io;
use std::path::{Path, PathBuf};

use super::StorePath;
use crate::api::{Problem, ProblemKind};
use crate::http::Unmet;

/// A store could not be opened or read.
#[derive(Debug, thiserror::Error)]
#[non_exhaustive]
pub enum StoreError {
    /// Another server owns the folder.
    #[error("another server is using the folder {}", dir.display())]
    #[non_exhaustive]
    InUse {
        /// The store's folder.
        dir: PathBuf,
    },
    /// The `FORMAT` file names a format that this version does not know.
    #[error("the store in {} has format {found:?}, but this version knows only format 1; use a newer version", dir.display())]
    #[non_exhaustive]
    UnknownFormat {
        /// The store's folder.
        dir: PathBuf,
        /// What the file says.
        found: String,
    },
    /// The folder has no `FORMAT` file, and so is not taken for a store.
    #[error("{} is not a forebay store: {reason}", dir.display())]
    #[non_exhaustive]
    NotAStore {
        /// The folder.
        dir: PathBuf,
        /// What shows it.
        reason: &'static str,
    },
    /// A file operation failed.
    #[error("cannot {action} the store in {}: {cause}", dir.display())]
    #[non_exhaustive]
    Io {
        /// The store's folder.
        dir: PathBuf,
        /// What was being done.
        action: &'static str,
        /// What the system said.
        cause: io::Error,
    },
}

impl StoreError {
    pub(super) fn io(dir: &Path, action: &'static str, cause: io::Error) -> Self {
        Self::Io {
            dir: dir.to_owned(),
            action,
            cause,
        }
    }
}

/// It is no `Error`, since any of those would become a 500.
#[derive(Debug)]
pub(crate) enum CommitError {
    Exists(StorePath),
    Missing(StorePath),
    NotAFile(StorePath),
    NotAFolder(StorePath),
    Overlap(StorePath),
    Unmet(StorePath, Unmet),
    /// The file is encoded, and its file system cannot remember that.
    CannotLabel,
    Io(io::Error),
}

impl From<io::Error> for CommitError {
    fn from(error: io::Error) -> Self {
        Self::Io(error)
    }
}

impl From<Unmet> for Problem {
    fn from(unmet: Unmet) -> Self {
        Self::of(ProblemKind::PreconditionFailed, unmet.detail())
    }
}

impl From<CommitError> for Problem {
    fn from(error: CommitError) -> Self {
        let (kind, detail) = match error {
            CommitError::Io(error) => return Self::storage(error),
            CommitError::Unmet(path, unmet) => (ProblemKind::PreconditionFailed, format!("at {path:?}, {}", unmet.detail())),
            CommitError::CannotLabel => (
                ProblemKind::EncodingNotSupported,
                "the store's file system has no extended attributes, so a download could not tell this \
                 file's Content-Encoding; send it without one".to_owned(),
            ),
            CommitError::Exists(path) => (
                ProblemKind::AlreadyExists,
                format!("a file exists at {path:?} already"),
            ),
            CommitError::Missing(path) => (
                ProblemKind::NotFound,
                format!("there is no file at {path:?}"),
            ),
            CommitError::NotAFile(path) => (
                ProblemKind::PathConflict,
                format!("{path:?} is a folder or a link, not a file"),
            ),
            CommitError::NotAFolder(path) => (
                ProblemKind::PathConflict,
                format!("{path:?} needs a folder where there is a file or a link"),
            ),
            CommitError::Overlap(path) => (
                ProblemKind::PathConflict,
                format!("the request names {path:?} twice, or both as a file and as a folder"),
            ),
        };
        Self::of(kind, detail)
    }
}
