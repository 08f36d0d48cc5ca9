//! An open store: opening and closing it, and what workers may ask of it.

use std::io;
use std::path::Path;
use std::sync::Arc;
use std::thread::JoinHandle;

use crossbeam_channel::Sender;

use super::commit::{Committer, Message};
use super::follow::{self, Follower, Retention};
use super::layout::Layout;
use super::order::{Order, Turn};
use super::placing::{self, Rule};
use super::published::PublishedEnd;
use super::uploads::{self, Uploads};
use super::{CommitError, StoreError, StorePath, recovery, tree};
use crate::io::{Dir, File, Geometry, ProbeSite, Seam};

pub(crate) struct Options {
    pub(crate) resumable_expiry: std::time::Duration,
    pub(crate) sync: bool,
    /// What comes before a file's encoded path in its URL.
    pub(crate) files_url: String,
    pub(crate) is_spool: bool,
    pub(crate) journal_retention: Option<std::time::Duration>,
    pub(crate) seam: Seam,
}

/// The workers' side of an open store.
pub(crate) struct Store {
    pub(super) layout: Arc<Layout>,
    pub(crate) sync: bool,
    geometry: Geometry,
    pub(crate) uploads: Arc<Uploads>,
    pub(crate) is_spool: bool,
    published: Arc<PublishedEnd>,
    followers: follow::RunningFollowers,
    order: Arc<Order>,
    pub(super) commits: Sender<Message>,
}

/// Ends the committer, after it has dealt with all that was sent to it.
pub(crate) struct Closer {
    commits: Sender<Message>,
    committer: JoinHandle<()>,
    sweeper: uploads::Sweeper,
    retention: Option<Retention>,
}

impl Store {
    /// Opens or creates the store in `dir` and recovers it. `on_exit` is dropped when the
    /// committer ends, for whatever reason.
    pub(crate) fn open(
        dir: &Path,
        options: Options,
        notices: &mut Vec<String>,
        on_exit: impl Send + 'static,
    ) -> Result<(Self, Closer), StoreError> {
        let failed = |action| move |source| StoreError::io(dir, action, source);
        let layout = Arc::new(Layout::create(dir, options.seam)?);
        let journal = recovery::recover(&layout, notices).map_err(failed("recover"))?;
        follow::rewind_cursors(&layout, journal.end(), notices).map_err(failed("recover"))?;
        let geometry = probe(&layout.staging).map_err(failed("write to"))?;
        let uploads = Uploads::open(&layout, options.sync, options.resumable_expiry);
        let uploads = Arc::new(uploads.map_err(failed("recover"))?);
        let sweeper =
            uploads::Sweeper::start(Arc::clone(&uploads)).map_err(failed("start a thread for"))?;
        let (commits, inbox) = crossbeam_channel::unbounded();
        let committer = Committer::new(
            Arc::clone(&layout),
            journal,
            options.sync,
            options.files_url,
        );
        let store = Self {
            layout,
            sync: options.sync,
            geometry,
            uploads,
            is_spool: options.is_spool,
            published: Arc::clone(&committer.published),
            followers: Arc::default(),
            order: Arc::default(),
            commits: commits.clone(),
        };
        let retention = options
            .journal_retention
            .map(|age| {
                Retention::start(
                    &store.layout,
                    &commits,
                    &store.published,
                    &store.followers,
                    age,
                )
            })
            .transpose()
            .map_err(failed("start a thread for"))?;
        let committer = std::thread::Builder::new()
            .name("forebay-commit".into())
            .spawn(move || {
                let _on_exit = on_exit;
                committer.run(&inbox);
            })
            .map_err(failed("start a thread for"))?;
        let closer = Closer {
            commits,
            committer,
            sweeper,
            retention,
        };
        Ok((store, closer))
    }

    pub(crate) fn follow(&self, name: &str) -> io::Result<Follower> {
        Follower::new(
            name,
            &self.layout,
            &self.commits,
            &self.published,
            &self.followers,
        )
    }

    /// Takes a place in the order of changes to `paths`. A request calls this when it has ended.
    pub(crate) fn queue_for(&self, paths: Vec<StorePath>) -> Turn {
        self.order.join(paths)
    }

    /// What the operator should know of the file system.
    pub(crate) fn advice(&self) -> Option<String> {
        let fragile = "the store is on an ext4 without a journal, where a power cut under load can lose \
                       acknowledged uploads. Use XFS, or add a journal (tune2fs -j)";
        (self.sync && self.layout.lacks_journal).then(|| fragile.to_owned())
    }

    pub(crate) fn probe_site(&self) -> ProbeSite {
        ProbeSite {
            dir: Arc::clone(&self.layout.staging),
            geometry: self.geometry,
            sync: self.sync,
        }
    }

    /// Opens a finished file. Blocks.
    pub(crate) fn open_file(&self, path: &StorePath) -> io::Result<Option<File>> {
        tree::open_file(&self.layout.files, path)
    }

    /// Blocks.
    pub(crate) fn has_file(&self, path: &StorePath) -> io::Result<bool> {
        let found = tree::Tree::new(&self.layout.files).inspect(path)?;
        Ok(matches!(
            found,
            tree::Found::At(crate::io::Entry::File { .. })
        ))
    }

    /// Says now whether a commit of `path` under `rule` would be refused, to spare the client its
    /// body. Blocks.
    pub(crate) fn precheck(&self, path: &StorePath, rule: Rule) -> Result<(), CommitError> {
        placing::admit(
            tree::Tree::new(&self.layout.files).inspect(path)?,
            path,
            rule,
        )
        .map(drop)
    }

    /// As `precheck`, for files that are to go below `folder`.
    pub(crate) fn precheck_folder(&self, folder: &StorePath) -> Result<(), CommitError> {
        match tree::Tree::new(&self.layout.files).can_be_folder(folder)? {
            true => Ok(()),
            false => Err(CommitError::NotAFolder(folder.clone())),
        }
    }

    /// Blocks.
    pub(crate) fn free_space(&self) -> io::Result<Option<u64>> {
        self.layout.staging.free_space()
    }
}

impl Closer {
    /// False if the committer had died.
    pub(crate) fn close(self) -> bool {
        drop((self.sweeper, self.retention));
        let _ = self.commits.send(Message::Close);
        self.committer.join().is_ok()
    }
}

fn probe(staging: &Dir) -> io::Result<Geometry> {
    const NAME: &str = "probe";
    match staging.create(NAME) {
        // A full store must still open, so that files can be read and deleted.
        Err(error) if error.kind() == io::ErrorKind::StorageFull => {
            return Ok(Geometry { alignment: None });
        }
        other => other?,
    };
    let geometry = Geometry::probe(staging, NAME);
    staging.remove(NAME)?;
    Ok(geometry)
}
