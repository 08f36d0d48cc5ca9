//! Why a store cannot be opened, and why a request cannot be committed.

use std::io;
use std::path::{Path, PathBuf};

use super::StorePath;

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

#[derive(Debug, thiserror::Error)]
pub(crate) enum CommitError {
    #[error("a file exists at {0:?} already")]
    Exists(StorePath),
    #[error("there is no file at {0:?}")]
    Missing(StorePath),
    #[error("{0:?} is a folder or a link, not a file")]
    NotAFile(StorePath),
    #[error("{0:?} needs a folder where there is a file or a link")]
    NotAFolder(StorePath),
    #[error("the request names {0:?} twice, or both as a file and as a folder")]
    Overlap(StorePath),
    #[error(transparent)]
    Io(#[from] io::Error),
}
