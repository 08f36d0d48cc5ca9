//! How long files are kept, by folder.

use std::collections::{BTreeMap, BTreeSet, HashSet};
use std::time::Duration;
use std::{fmt, io};

use crate::StorePath;

type Held = dyn FnMut() -> io::Result<HashSet<StorePath>> + Send;

/// The rules for [`Server::keep`](crate::Server::keep).
///
/// ```no_run
/// # use std::time::Duration;
/// # use forebay_engine::{Keep, Server, StorePath};
/// let server = Server::builder("uploads").start(())?;
/// let live = Some(StorePath::new("live")?);
/// server.keep(Keep::default().folder(live, Duration::from_secs(600)))?;
/// # Ok::<(), Box<dyn std::error::Error>>(())
/// ```
#[derive(Default)]
#[must_use]
pub struct Keep {
    ages: BTreeMap<Option<StorePath>, Duration>,
    held: Option<Box<Held>>,
}

impl Keep {
    /// Keeps the files below `folder` for `age`, where `None` is the whole store. The longest
    /// folder that matches decides, and `Duration::MAX` is for ever.
    pub fn folder(mut self, folder: Option<StorePath>, age: Duration) -> Self {
        self.ages.insert(folder, age);
        self
    }

    /// Spares the paths that `held` gives, for as long as it does, such as those of events that a
    /// follower has confirmed but set aside for later. It is asked before each batch of deletions.
    #[cfg(feature = "programs")]
    #[doc(hidden)]
    pub fn hold(
        mut self,
        held: impl FnMut() -> io::Result<HashSet<StorePath>> + Send + 'static,
    ) -> Self {
        self.held = Some(Box::new(held));
        self
    }

    pub(super) fn held(&mut self) -> io::Result<HashSet<StorePath>> {
        self.held.as_mut().map_or(Ok(HashSet::new()), |held| held())
    }

    /// The folder that decides for `path`, and its age.
    pub(super) fn rule_for(&self, path: &StorePath) -> Option<(Option<&StorePath>, Duration)> {
        let mut rules = self
            .ages
            .iter()
            .map(|(folder, &age)| (folder.as_ref(), age));
        rules.rfind(|&(folder, _)| path.is_below(folder))
    }

    pub(super) fn rules(&self) -> Vec<(Option<StorePath>, Duration)> {
        self.ages.clone().into_iter().collect()
    }

    /// The ages at which anything goes.
    pub(super) fn ages(&self) -> BTreeSet<Duration> {
        let ages = self.ages.values().copied();
        ages.filter(|&age| age != Duration::MAX).collect()
    }
}

impl fmt::Debug for Keep {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("Keep")
            .field("ages", &self.ages)
            .finish_non_exhaustive()
    }
}
