//! Followers: named readers of the journal, each with a durable cursor.
//!
//! A follower reads only up to the end that the committer has published, where every request has
//! its last word. Whatever it needs to know of `files/` it asks the committer, between two groups,
//! because only then do the files and the journal agree.

mod access;
pub(super) mod cursor;
pub(super) mod feed;
mod latest;

use std::sync::Arc;
use std::time::Duration;
use std::{fmt, io};

use parking_lot::Mutex;

pub(super) use access::JournalAccess;
pub(super) use cursor::rewind_cursors;

use super::commit::committer::between_groups;
use super::journal::checkpoint::UnsyncedFolders;
use super::journal::segments::Position;
use super::layout::Layout;
use super::path::tree::{Tree, is_unreachable, open_file};
use super::{EventKind, Receipt, StorePath};
use crate::io::Identity;
use cursor::Cursor;
use feed::Feed;
use latest::Latest;

/// A named reader of the journal that carries on where it left off, made by
/// [`Server::follow`](crate::Server::follow).
///
/// It is given each `stored` and `deleted` event in order, once the change is in place, and never
/// one that was reverted. After a restart, those that it had not confirmed come again. Events
/// whose segment was removed before it read them are reported through `tracing`, and passed over.
///
/// Its methods block, but for [`confirmed`](Self::confirmed) and [`lag`](Self::lag), and may be
/// called from several threads at once. It does not end when the server stops, and the store stays
/// locked until it is dropped.
///
/// ```no_run
/// # use std::time::Duration;
/// let server = forebay_engine::Server::builder("uploads").start(())?;
/// let follower = server.follow("indexer")?;
/// loop {
///     if let Some(event) = follower.next(Duration::from_secs(1))? {
///         println!("{:?} {:?}", event.event(), event.files());
///         follower.confirm(event.seq())?;
///     }
/// }
/// # Ok::<(), Box<dyn std::error::Error>>(())
/// ```
pub struct Follower {
    access: JournalAccess,
    cursor: Cursor,
    feed: Mutex<Feed>,
    /// Made at the first question about a path, since its size follows the backlog.
    latest: Mutex<Option<Latest>>,
    /// Where files were freed since the cursor last moved.
    unsynced: Mutex<UnsyncedFolders>,
}

/// What has become of the file that an event stored.
#[derive(Debug)]
#[non_exhaustive]
pub enum FileVersion {
    /// It is there, and these are its bytes whatever happens to its path from now on.
    Current(std::fs::File),
    /// A later event has replaced or deleted it.
    Superseded,
    /// It was moved away or freed, and no event says so.
    Missing,
}

impl Follower {
    pub(super) fn new(access: &JournalAccess, name: &str) -> io::Result<Self> {
        let cursor = Cursor::take(access, name)?;
        let mut feed = Feed::after(&access.layout, cursor.get())?;
        feed.name = Some(name.to_owned());
        Ok(Self {
            access: access.clone(),
            feed: Mutex::new(feed),
            cursor,
            latest: Mutex::default(),
            unsynced: Mutex::default(),
        })
    }

    /// The next event, or `None` if there is none within about `timeout`.
    pub fn next(&self, timeout: Duration) -> io::Result<Option<Receipt>> {
        let mut feed = self.feed.lock();
        if let Some(event) = feed.next(self.access.published.end())? {
            return Ok(Some(event));
        }
        // The caller is never given a reverted request, so the cursor passes those by itself.
        if self.confirmed() >= feed.last_given {
            self.confirm(feed.last_read)?;
        }
        let end = self.access.published.wait_beyond(feed.last_read, timeout);
        feed.next(end)
    }

    /// Records durably that all events up to `seq` have been dealt with. That costs two syncs, so
    /// a busy follower confirms many events at once. The cursor never moves back.
    pub fn confirm(&self, seq: u64) -> io::Result<()> {
        if seq >= self.access.published.end().seq {
            let detail = format!("there is no event {seq} to confirm");
            return Err(io::Error::new(io::ErrorKind::InvalidInput, detail));
        }
        // A freed file that a power cut brings back is freed again, unless the cursor has passed it.
        let mut unsynced = self.unsynced.lock();
        if unsynced.len() > 0 {
            unsynced.sync(&self.access.layout, &mut false)?;
        }
        drop(unsynced);
        self.cursor.advance(seq)
    }

    /// The number of the last event that has been confirmed.
    pub fn confirmed(&self) -> u64 {
        self.cursor.get()
    }

    /// How many events the journal has beyond those.
    pub fn lag(&self) -> u64 {
        (self.access.published.end().seq - 1).saturating_sub(self.confirmed())
    }

    /// Opens the file that the unconfirmed event `seq` stored at `path`, and never a later one.
    pub fn open(&self, seq: u64, path: &StorePath) -> io::Result<FileVersion> {
        let (file, end) = self.at_rest(path, |layout, path| open_file(&layout.files, path))?;
        Ok(match (self.latest(path, end)?, file) {
            (Some((last, _)), _) if last > seq => FileVersion::Superseded,
            (Some((last, EventKind::Stored)), Some(file)) if last == seq => {
                FileVersion::Current(file.into_std())
            }
            (Some((last, EventKind::Stored)), None) if last == seq => {
                // An earlier run may have freed it, and died before the sync.
                self.unsynced.lock().note(path);
                FileVersion::Missing
            }
            _ => {
                let detail = format!("{seq} is not an unconfirmed event that stored {path:?}");
                return Err(io::Error::new(io::ErrorKind::InvalidInput, detail));
            }
        })
    }

    /// Removes the file that the unconfirmed event `seq` stored at `path`, and never a later one,
    /// with the folders that this leaves empty. It writes no event. Returns false if the file was
    /// not there.
    pub fn free(&self, seq: u64, path: &StorePath) -> io::Result<bool> {
        let FileVersion::Current(file) = self.open(seq, path)? else {
            return Ok(false);
        };
        self.free_file(path, &file)
    }

    /// Opens the file that is at `path` now, whichever event stored it.
    pub fn open_current(&self, path: &StorePath) -> io::Result<Option<std::fs::File>> {
        let (file, _) = self.at_rest(path, |layout, path| open_file(&layout.files, path))?;
        Ok(file.map(crate::io::File::into_std))
    }

    /// As [`free`](Self::free), for the open `file`, if that is still the one at `path`.
    pub fn free_file(&self, path: &StorePath, file: &std::fs::File) -> io::Result<bool> {
        // While `file` is open no other can have its inode number. The wait for its blocks to be
        // freed then also falls on the thread that closes it, and not on the committer.
        let ours = Identity::from(&rustix::fs::fstat(file)?);
        let freed = self.at_rest(path, move |layout, path| {
            let (mut tree, (folder, name)) =
                (Tree::changing(&layout.files, &layout.names), path.split());
            match tree.folder(folder).and_then(|dir| dir.stat(name)) {
                Ok(Some(found)) if Identity::from(&found) == ours => {}
                Err(error) if !is_unreachable(&error) => return Err(error),
                _ => return Ok(None),
            }
            // No line would tell recovery to pass over a staged name that a power cut brings back.
            if layout.names.are_guarded()
                && let Some(staging) = layout.staging.find()?
            {
                tree.changes.note(&staging);
            }
            tree.remove(path, 0)?;
            tree.prune(path, 0);
            Ok(Some(tree.changes))
        });
        self.unsynced.lock().note(path);
        // Here, so that commits do not wait for the syncs.
        let synced = freed?.0.map(|mut changes| changes.sync());
        Ok(synced.transpose()?.is_some())
    }

    /// Does `work` on `path` between two groups, and gives the end of the events that count for it.
    ///
    /// While a failed request waits for room in the journal, the published end stays behind. Only
    /// freeing files can make that room, so this fails only if an unpublished line names `path`.
    fn at_rest<T: Send + 'static>(
        &self,
        path: &StorePath,
        work: impl FnOnce(&Layout, &StorePath) -> io::Result<T> + Send + 'static,
    ) -> io::Result<(T, Position)> {
        let (layout, path) = (Arc::clone(&self.access.layout), path.clone());
        between_groups(&self.access.commits, move |committer| {
            let (published, end) = (committer.published.end(), committer.end());
            if published.seq != end.seq {
                let mut unpublished = Feed::at(&layout, published);
                while let Some(event) = unpublished.next(end)? {
                    if event.files.iter().any(|file| file.path == path) {
                        return Err(io::Error::other("a failed request is still being undone"));
                    }
                }
            }
            Ok((work(&layout, &path)?, published))
        })
    }

    /// What the last event that names `path` is, `stored` or `deleted`, unless it has been
    /// confirmed. Every change that could be seen in `files/` before the call is counted.
    #[cfg(any(test, feature = "programs"))]
    #[doc(hidden)]
    pub fn pending(&self, path: &StorePath) -> io::Result<Option<EventKind>> {
        let ((), end) = self.at_rest(path, |_, _| Ok(()))?;
        Ok(self.latest(path, end)?.map(|(_, kind)| kind))
    }

    fn latest(&self, path: &StorePath, end: Position) -> io::Result<Option<(u64, EventKind)>> {
        let mut latest = self.latest.lock();
        let confirmed = self.confirmed();
        let latest = match &mut *latest {
            Some(latest) => latest,
            none => none.insert(Latest::new(Feed::after(&self.access.layout, confirmed)?)),
        };
        latest.find(path, confirmed, end)
    }
}

impl fmt::Debug for Follower {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("Follower")
            .field("confirmed", &self.confirmed())
            .finish_non_exhaustive()
    }
}
