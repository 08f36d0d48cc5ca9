//! Followers: named readers of the journal, each with a durable cursor.
//!
//! A follower reads only up to the end that the committer has published, where every request has
//! its last word. Whatever it needs to know of `files/` it asks the committer, between two groups,
//! because only then do the files and the journal agree.

mod cursor;
mod feed;
mod latest;
mod retention;

use std::os::unix::fs::MetadataExt;
use std::sync::{Arc, Mutex};
use std::time::Duration;
use std::{fmt, io};

use crossbeam_channel::Sender;

pub(super) use cursor::rewind_cursors;
pub(super) use retention::Retention;

use super::checkpoint::UnsyncedFolders;
use super::commit::{Message, between_groups};
use super::journal::Position;
use super::layout::Layout;
use super::mutex::lock;
use super::published::PublishedEnd;
use super::tree::{Tree, open_file};
use super::{EventKind, Receipt, StorePath};
use cursor::Cursor;
pub(super) use cursor::RunningFollowers;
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
    layout: Arc<Layout>,
    commits: Sender<Message>,
    published: Arc<PublishedEnd>,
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
    pub(super) fn new(
        name: &str,
        layout: &Arc<Layout>,
        commits: &Sender<Message>,
        published: &Arc<PublishedEnd>,
        running: &RunningFollowers,
    ) -> io::Result<Self> {
        let cursor = Cursor::take(layout, running, name)?;
        let mut feed = Feed::after(layout, cursor.get())?;
        feed.name = Some(name.to_owned());
        Ok(Self {
            layout: Arc::clone(layout),
            commits: commits.clone(),
            published: Arc::clone(published),
            feed: Mutex::new(feed),
            cursor,
            latest: Mutex::default(),
            unsynced: Mutex::default(),
        })
    }

    /// The next event, or `None` if there is none within about `timeout`.
    pub fn next(&self, timeout: Duration) -> io::Result<Option<Receipt>> {
        let mut feed = lock(&self.feed);
        if let Some(event) = feed.next(self.published.end())? {
            return Ok(Some(event));
        }
        // Reverted requests at the journal's end are nobody's to confirm.
        if self.confirmed() >= feed.last_given() {
            self.confirm(feed.last_read())?;
        }
        let end = self.published.wait_beyond(feed.last_read(), timeout);
        feed.next(end)
    }

    /// Records durably that all events up to `seq` have been dealt with. That costs two syncs, so
    /// a busy follower confirms many events at once. The cursor never moves back.
    pub fn confirm(&self, seq: u64) -> io::Result<()> {
        if seq >= self.published.end().seq {
            let detail = format!("there is no event {seq} to confirm");
            return Err(io::Error::new(io::ErrorKind::InvalidInput, detail));
        }
        // A freed file that a power cut brings back is freed again, unless the cursor has passed it.
        let mut unsynced = lock(&self.unsynced);
        if unsynced.len() > 0 {
            unsynced.sync(&self.layout, &mut false)?;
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
        (self.published.end().seq - 1).saturating_sub(self.confirmed())
    }

    /// Opens the file that the unconfirmed event `seq` stored at `path`, and never a later one.
    pub fn open(&self, seq: u64, path: &StorePath) -> io::Result<FileVersion> {
        let (layout, wanted) = (Arc::clone(&self.layout), path.clone());
        let (file, end) = between_groups(&self.commits, move |committer| {
            Ok((open_file(&layout.files, &wanted)?, committer.end()))
        })?;
        Ok(match (self.latest(path, end)?, file) {
            (Some((last, _)), _) if last > seq => FileVersion::Superseded,
            (Some((last, EventKind::Stored)), Some(file)) if last == seq => {
                FileVersion::Current(file.into_std())
            }
            (Some((last, EventKind::Stored)), None) if last == seq => FileVersion::Missing,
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
        // While it is open no other file can have its number, and it is this thread that waits
        // for its space to be freed.
        let FileVersion::Current(file) = self.open(seq, path)? else {
            // An earlier run may have freed it, and died before the sync.
            lock(&self.unsynced).note(path);
            return Ok(false);
        };
        let identity = |file: &std::fs::File| file.metadata().map(|meta| (meta.dev(), meta.ino()));
        let (ours, layout, wanted) = (identity(&file)?, Arc::clone(&self.layout), path.clone());
        let freed = between_groups(&self.commits, move |_| {
            match open_file(&layout.files, &wanted)? {
                Some(found) if identity(found.as_std())? == ours => {}
                _ => return Ok(false),
            }
            let (mut tree, (folder, name)) = (Tree::new(&layout.files), wanted.split());
            tree.folder(folder)?.remove(name)?;
            tree.remove_empty(&wanted.ancestors().map(str::to_owned).collect::<Vec<_>>());
            Ok(true)
        });
        lock(&self.unsynced).note(path);
        freed
    }

    /// What the last event that names `path` is, `stored` or `deleted`, unless it has been
    /// confirmed. Every change that could be seen in `files/` before the call is counted.
    pub fn pending(&self, path: &StorePath) -> io::Result<Option<EventKind>> {
        let end = between_groups(&self.commits, |committer| Ok(committer.end()))?;
        Ok(self.latest(path, end)?.map(|(_, kind)| kind))
    }

    fn latest(&self, path: &StorePath, end: Position) -> io::Result<Option<(u64, EventKind)>> {
        let mut latest = lock(&self.latest);
        let confirmed = self.confirmed();
        let latest = match &mut *latest {
            Some(latest) => latest,
            none => none.insert(Latest::new(Feed::after(&self.layout, confirmed)?)),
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
