//! How a reader or a collected form goes about its work: limits, progress and temporary files.

use std::{fmt, path::PathBuf, sync::Arc};

use super::disk::Disk;
use crate::form::rules::limits::Limits;

/// How far a body has been read.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub struct Progress {
    /// The bytes of the body parsed so far, framing included.
    pub bytes: u64,
    /// The body's size, where it is known: from the request's head, [`Options::content_length`] or a slice.
    pub total: Option<u64>,
    /// The number of the latest part to begin, counted from 1; 0 before the first.
    pub part: usize,
}

/// Settings for reading one body. Wherever they are asked for, plain [`Limits`] will do.
///
/// ```
/// use forebay_engine::form::{Limits, Options};
///
/// let options = Options::default()
///     .limits(Limits::default().max_files(10))
///     .content_length(48_213)
///     .on_progress(|progress| eprintln!("{} of {:?}", progress.bytes, progress.total))
///     .temp_dir("/var/tmp");
/// ```
#[derive(Clone)]
#[must_use]
pub struct Options {
    pub(crate) limits: Limits,
    pub(super) content_length: Option<u64>,
    on_progress: Option<Arc<dyn Fn(Progress) + Send + Sync>>,
    pub(crate) memory_threshold: usize,
    pub(crate) max_memory: usize,
    pub(crate) temp_dir: Option<PathBuf>,
    pub(crate) disk: Disk,
}

impl Default for Options {
    fn default() -> Self {
        Limits::default().into()
    }
}

impl From<Limits> for Options {
    fn from(limits: Limits) -> Self {
        Self {
            limits,
            content_length: None,
            on_progress: None,
            memory_threshold: 1 << 20,
            max_memory: 16 << 20,
            temp_dir: None,
            disk: Disk::Inline,
        }
    }
}

impl Options {
    /// The limits and filters to enforce.
    pub fn limits(self, limits: Limits) -> Self {
        Self { limits, ..self }
    }

    /// The body's declared size. It is the total in [`Progress`], and one beyond the limit is
    /// refused before anything is read. It does not end the reading: the source must.
    pub fn content_length(mut self, bytes: impl Into<Option<u64>>) -> Self {
        self.content_length = bytes.into();
        self
    }

    /// Calls `callback` whenever more of the body has been parsed.
    pub fn on_progress(mut self, callback: impl Fn(Progress) + Send + Sync + 'static) -> Self {
        self.on_progress = Some(Arc::new(callback));
        self
    }

    /// The largest part that a [`Form`](crate::form::Form) keeps in memory. A larger one goes to a
    /// temporary file. The default is 1 MiB.
    pub fn memory_threshold(mut self, bytes: usize) -> Self {
        self.memory_threshold = bytes;
        self
    }

    /// The most data that a [`Form`](crate::form::Form) keeps in memory for all its parts together. A
    /// part that would pass it goes to a temporary file. The default is 16 MiB.
    pub fn max_memory(mut self, bytes: usize) -> Self {
        self.max_memory = bytes;
        self
    }

    /// The folder, which must exist, under which a [`Form`](crate::form::Form) puts its temporary files.
    /// The default is [`std::env::temp_dir`].
    pub fn temp_dir(mut self, path: impl Into<PathBuf>) -> Self {
        self.temp_dir = Some(path.into());
        self
    }

    pub(crate) fn report(&self, bytes: u64, part: usize) {
        if let Some(callback) = &self.on_progress {
            callback(Progress {
                bytes,
                total: self.content_length,
                part,
            });
        }
    }
}

impl fmt::Debug for Options {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("Options")
            .field("limits", &self.limits)
            .field("content_length", &self.content_length)
            .field("memory_threshold", &self.memory_threshold)
            .field("max_memory", &self.max_memory)
            .field("temp_dir", &self.temp_dir)
            .finish_non_exhaustive()
    }
}
