//! Where a file's bytes go.

use std::fmt;

use super::hooks::guard::{Hook, guard};
use crate::store::Rule;
use crate::{Problem, StorePath};

/// Where a file goes, as chosen by [`Handler::part_begin`](crate::Handler::part_begin).
#[must_use]
pub struct Destination {
    pub(crate) store: Option<Name>,
    pub(crate) memory: Option<usize>,
    pub(crate) sinks: Vec<Box<dyn AnySink>>,
    pub(crate) rejection: Option<Problem>,
}

#[derive(Debug)]
pub(crate) enum Name {
    /// As the request's action says.
    Default,
    Suggested(String),
    Exact(StorePath, Rule),
}

impl Destination {
    /// The store, at the path that the request's [`Action`](crate::Action) gives it.
    pub fn store() -> Self {
        Self::stored(Name::Default)
    }

    /// The store, at a path of the handler's choice below the action's folder.
    ///
    /// The text may come from the client: it is made safe as a name template's result is, and gets
    /// a mark if a file is there already. The receipt has the final path. Its folders never get
    /// a mark, and a file in the place of one is a 409.
    pub fn store_as(path: impl Into<String>) -> Self {
        Self::stored(Name::Suggested(path.into()))
    }

    /// The store, at exactly `path` from the top of `files/`, whatever the action's folder,
    /// replacing any file there.
    pub fn replace(path: StorePath) -> Self {
        Self::stored(Name::Exact(path, Rule::Replace))
    }

    /// As [`replace`](Self::replace), but a file at `path` is a 409 with the code `already_exists`.
    pub fn create(path: StorePath) -> Self {
        Self::stored(Name::Exact(path, Rule::Refuse))
    }

    /// Memory, for [`PartEnd::into_bytes`](crate::PartEnd::into_bytes). A file of more than
    /// `max_size` bytes fails the request with 413. While it is read, it draws on the
    /// [memory budget](crate::Builder::memory_budget).
    pub fn memory(max_size: usize) -> Self {
        Self {
            memory: Some(max_size),
            ..Self::discard()
        }
    }

    /// The application's own sink.
    pub fn sink(sink: impl Sink) -> Self {
        Self {
            sinks: vec![Box::new(sink)],
            ..Self::discard()
        }
    }

    /// Nowhere. The file is still counted, limited and checksummed.
    pub fn discard() -> Self {
        Self {
            store: None,
            memory: None,
            sinks: Vec::new(),
            rejection: None,
        }
    }

    /// Refuses this file and goes on with the rest of the form. The receipt lists it under
    /// `rejected`. A raw body has no rest, so there the request fails.
    pub fn reject(problem: Problem) -> Self {
        Self {
            rejection: Some(problem),
            ..Self::discard()
        }
    }

    /// Both destinations at once. A file goes to the store or to memory only once, and there
    /// `other` wins. A rejection wins over everything.
    pub fn and(mut self, other: Self) -> Self {
        self.sinks.extend(other.sinks);
        Self {
            store: other.store.or(self.store),
            memory: other.memory.or(self.memory),
            sinks: self.sinks,
            rejection: other.rejection.or(self.rejection),
        }
    }

    fn stored(name: Name) -> Self {
        Self {
            store: Some(name),
            ..Self::discard()
        }
    }
}

impl fmt::Debug for Destination {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let Self {
            store,
            memory,
            sinks,
            rejection,
        } = self;
        f.debug_struct("Destination")
            .field("store", store)
            .field("memory", memory)
            .field("sinks", &sinks.len())
            .field("rejection", rejection)
            .finish()
    }
}

/// An application's own place for a file's bytes.
///
/// A sink that is dropped without [`finish`](Self::finish) has been given only a part of its file.
#[allow(async_fn_in_trait)]
pub trait Sink: Sized + 'static {
    /// Takes the file's next bytes, lent from the buffer that they arrived in. No more is read
    /// from the client until it returns.
    async fn write(&mut self, bytes: &[u8]) -> Result<(), Problem>;

    /// Ends a file that has arrived whole. The request may still fail.
    async fn finish(self) -> Result<(), Problem> {
        Ok(())
    }
}

pub(crate) trait AnySink {
    fn write<'a>(&'a mut self, bytes: &'a [u8]) -> Hook<'a, ()>;
    fn finish(self: Box<Self>) -> Hook<'static, ()>;
}

impl<S: Sink> AnySink for S {
    fn write<'a>(&'a mut self, bytes: &'a [u8]) -> Hook<'a, ()> {
        guard(async move { Sink::write(self, bytes).await })
    }

    fn finish(self: Box<Self>) -> Hook<'static, ()> {
        guard(async move { Sink::finish(*self).await })
    }
}
