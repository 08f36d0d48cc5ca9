//! An open store: opening and closing it, and what workers may ask of it.

use std::io;
use std::path::Path;
use std::sync::Arc;
use std::thread::JoinHandle;

use crossbeam_channel::Sender;
use parking_lot::Mutex;

use super::commit::committer::{Committer, Message};
use super::commit::expected::Expected;
use super::commit::rule::{Rule, admit};
use super::durability::Durability;
use super::expiry::{ExpiryCounts, Keep, start_expiry, start_retention};
use super::follow::{self, Follower, JournalAccess};
use super::health::Health;
use super::layout::Layout;
use super::path::known::KnownFiles;
use super::path::listing::{Listing, ListingQuery};
use super::path::names::Indexes;
use super::path::tree;
use super::periodic::Periodic;
use super::uploads::{Uploads, start_sweeper};
use super::{CommitError, Precondition, StoreError, StorePath, recovery};
use crate::io::{Lane, Persistence, ProbeSite, Seam, free_space, why_volatile};

pub(crate) struct StoreOptions {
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
    pub(super) durability: Durability,
    health: Arc<Health>,
    pub(super) expected: Arc<Expected>,
    alignment: Option<usize>,
    pub(crate) uploads: Arc<Uploads>,
    pub(crate) known_files: KnownFiles,
    indexes: Indexes,
    pub(crate) is_spool: bool,
    journal: JournalAccess,
    expiry: Mutex<Option<Periodic>>,
    pub(crate) expiry_counts: Arc<ExpiryCounts>,
    pub(super) commits: Sender<Message>,
}

/// Ends the committer, after it has dealt with all that was sent to it. Dropping it does so too.
pub(crate) struct Closer {
    store: Arc<Store>,
    committer: Option<JoinHandle<()>>,
    /// The sweeper, and any retention.
    chores: Vec<Periodic>,
}

impl Store {
    /// Opens or creates the store in `dir` and recovers it. `on_exit` is dropped when the
    /// committer ends, for whatever reason.
    pub(crate) fn open(
        dir: &Path,
        options: StoreOptions,
        notices: &mut Vec<String>,
        on_exit: impl Send + 'static,
    ) -> Result<(Arc<Self>, Closer), StoreError> {
        let failed = |action| move |source| StoreError::io(dir, action, source);
        let layout = Arc::new(Layout::create(dir, options.sync, &options.seam)?);
        // Before recovery, which would take it for something in each file's way.
        layout.check_mount(&layout.files).map_err(failed("use"))?;
        notices.extend(layout_notices(&layout));
        let recovered = recovery::recover(&layout, notices).map_err(failed("recover"))?;
        follow::rewind_cursors(&layout, recovered.journal.end(), notices)
            .map_err(failed("recover"))?;
        let (durability, alignment) =
            Durability::probe(&layout, options.sync, &options.seam).map_err(failed("write to"))?;
        let uploads = Arc::new(Uploads::new(&layout, durability, options.resumable_expiry));
        let journal = recovered.conclude(&uploads).map_err(failed("recover"))?;
        let sweeper = start_sweeper(Arc::clone(&uploads)).map_err(failed("start a thread for"))?;
        let (commits, inbox) = crossbeam_channel::unbounded();
        let mut committer =
            Committer::new(Arc::clone(&layout), journal, durability, options.files_url);
        committer.finishes = Arc::clone(&uploads.finishes);
        let journal = JournalAccess {
            layout: Arc::clone(&layout),
            commits: commits.clone(),
            published: Arc::clone(&committer.published),
            running: Arc::default(),
        };
        let store = Arc::new(Self {
            indexes: Indexes::new(&layout.staging),
            known_files: KnownFiles::new(&layout.root, &layout.files),
            layout,
            durability,
            health: Arc::clone(&committer.health),
            expected: Arc::clone(&committer.expected),
            alignment,
            uploads,
            is_spool: options.is_spool,
            journal,
            expiry: Mutex::default(),
            expiry_counts: Arc::default(),
            commits,
        });
        let retention = options
            .journal_retention
            .map(|age| start_retention(&store.journal, &store.uploads.finishes, age))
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
            store: Arc::clone(&store),
            committer: Some(committer),
            chores: retention.into_iter().chain([sweeper]).collect(),
        };
        Ok((store, closer))
    }

    pub(crate) fn follow(&self, name: &str) -> io::Result<Follower> {
        Follower::new(&self.journal, name)
    }

    /// Begins to delete files by age, in the place of any earlier rules.
    pub(crate) fn keep(&self, keep: Keep) -> io::Result<()> {
        let mut running = self.expiry.lock();
        *running = None;
        *running = Some(start_expiry(&self.journal, &self.expiry_counts, keep)?);
        Ok(())
    }

    /// Why a power cut would lose what has been synced, if it would.
    pub(crate) fn why_volatile(&self) -> Option<&'static str> {
        let areas = [&self.layout.staging, &self.layout.journal];
        areas
            .into_iter()
            .find_map(|area| why_volatile(area.open().ok()?))
    }

    pub(crate) fn probe_site(&self) -> ProbeSite {
        ProbeSite {
            area: Arc::clone(&self.layout.staging),
            alignment: self.alignment,
            persistence: self.staged_persistence(),
        }
    }

    /// How far a staged file must be taken before its commit.
    pub(crate) fn staged_persistence(&self) -> Persistence {
        self.durability.of_staged_files()
    }

    /// How a commit is made durable, for people.
    pub(crate) fn describe_syncs(&self) -> &'static str {
        self.durability.describe()
    }

    /// Has the next `check` try the disk.
    pub(crate) fn note_failure(&self) {
        self.health.note_failure();
    }

    /// The threads that `check` should run on.
    pub(crate) fn check_lane(&self) -> Lane {
        match self.health.is_suspect() {
            true => Lane::Write,
            false => Lane::Read,
        }
    }

    /// Fails, with the cause, if nothing could be committed now. Blocks.
    pub(crate) fn check(&self) -> io::Result<()> {
        self.health.check(&self.layout)
    }

    /// `None` if there is no such folder. Blocks.
    pub(crate) fn list(&self, query: &ListingQuery) -> io::Result<Option<Listing>> {
        query.run(&self.layout.files, &self.indexes)
    }

    /// Blocks.
    pub(crate) fn has_file(&self, path: &StorePath) -> io::Result<bool> {
        let found = tree::Tree::new(&self.layout.files).inspect(path)?;
        Ok(matches!(found, tree::Found::File(_)))
    }

    /// Says now whether a commit of `path` under `rule` would be refused, to spare the client its
    /// body. Blocks.
    pub(crate) fn precheck(
        &self,
        path: &StorePath,
        rule: Rule,
        precondition: Option<&Precondition>,
    ) -> Result<(), CommitError> {
        admit(
            &mut tree::Tree::new(&self.layout.files),
            path,
            rule,
            precondition,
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
        let staging = self.layout.staging.find()?;
        free_space(staging.as_ref().unwrap_or(&self.layout.root))
    }
}

impl Closer {
    /// False if the committer had died.
    pub(crate) fn close(&mut self) -> bool {
        // Held, so that none begins before the committer has ended.
        let mut expiry = self.store.expiry.lock();
        drop((std::mem::take(&mut self.chores), expiry.take()));
        self.store.uploads.write_finished();
        let _ = self.store.commits.send(Message::Close);
        (self.committer.take()).is_none_or(|thread| thread.join().is_ok())
    }
}

impl Drop for Closer {
    fn drop(&mut self) {
        self.close();
    }
}

/// What will not work as the operator may expect, though uploads will.
fn layout_notices(layout: &Layout) -> impl Iterator<Item = String> {
    let apart = [&layout.resumable, &layout.state].map(|area| layout.check_mount(area).err());
    let group = "files/ has its set-group-ID bit, but new files cannot be given its group; \
                 make the server's user a member of it";
    let group = matches!(layout.keep_modes(), Ok(false)).then(|| group.to_owned());
    let apart = apart.into_iter().flatten().map(|error| error.to_string());
    apart.chain(group)
}
