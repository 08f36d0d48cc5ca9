//! Which syncs a commit needs, on the file system that the store is on.
//!
//! Each sequence must have a request's bytes and staged names durable no later than its line.
//! [`names`] has what follows the line.

mod growth;
pub(super) mod inodes;
pub(super) mod names;

use std::collections::HashSet;
use std::io::{self, ErrorKind};

use super::layout::Layout;
use crate::io::{Area, Dir, File, Log, Persistence, Seam, direct_alignment};
use inodes::{InodeBlocks, StagedInode};

/// Where a sequence names a device, files are only written out, and it holds as long as they are on that.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(super) enum Durability {
    /// Nothing is synced.
    Off,
    /// The journal's sync covers the files and their names.
    OneSync { device: u64 },
    /// One file of a group is synced, which covers the others and their names, and then the journal.
    TwoSyncs { device: u64 },
    /// One file in each block of inodes is synced, then `staging/`, and then the journal.
    InodeBlocks { device: u64, blocks: InodeBlocks },
    /// Each file is synced, then `staging/`, and then the journal.
    EachFile,
}

impl Durability {
    /// Finds out with a file in `staging/`, and with it what direct writes need.
    pub(super) fn probe(
        layout: &Layout,
        sync: bool,
        seam: &Seam,
    ) -> io::Result<(Self, Option<usize>)> {
        const NAME: &str = "probe";
        let staging = layout.staging.make()?;
        let plain = if sync { Self::EachFile } else { Self::Off };
        // A full store must still open, so that files can be read and deleted.
        let file = match staging.create(NAME) {
            Err(error) if is_full(&error) => return Ok((plain, None)),
            other => other?,
        };
        let cheaper = match sync.then(|| Self::cheaper(layout, &staging, &file, seam)) {
            Some(Err(error)) if !is_full(&error) => return Err(error),
            Some(Ok(found)) => found,
            _ => None,
        };
        let alignment = direct_alignment(&staging, NAME);
        staging.remove(NAME)?;
        Ok((cheaper.unwrap_or(plain), alignment))
    }

    /// The sequence that needs no sync of each file, if there is one.
    fn cheaper(
        layout: &Layout,
        staging: &Dir,
        file: &File,
        seam: &Seam,
    ) -> io::Result<Option<Self>> {
        file.write_at(b"\n", 0)?;
        file.sync()?;
        // A seccomp filter may refuse this one.
        if file.persist(Persistence::WrittenOut).is_err() {
            return Ok(None);
        }
        let device = staging.identity()?.device;
        let is_together = layout.journal.open()?.identity()?.device == device;
        Ok(match seam.log_of(staging) {
            Log::Ordered if is_together => Some(Self::OneSync { device }),
            Log::Sequential => Some(Self::TwoSyncs { device }),
            Log::Absent => InodeBlocks::probe(file).ok().flatten().map(|blocks| {
                let _ = layout.names.inode_blocks.set(blocks);
                Self::InodeBlocks { device, blocks }
            }),
            Log::Ordered | Log::Atomic | Log::Unknown => None,
        })
    }

    pub(super) fn syncs(self) -> bool {
        self != Self::Off
    }

    /// For people.
    pub(super) fn describe(self) -> &'static str {
        match self {
            Self::Off => "no syncs",
            Self::OneSync { .. } => "one sync a commit",
            Self::TwoSyncs { .. } => "two syncs a commit",
            Self::InodeBlocks { .. } => "a sync for each block of inodes",
            Self::EachFile => "a sync for each file",
        }
    }

    /// How far a worker takes a staged file.
    pub(super) fn of_staged_files(self) -> Persistence {
        match self {
            Self::Off => Persistence::Cached,
            Self::EachFile => Persistence::Synced,
            _ => Persistence::WrittenOut,
        }
    }

    /// Whether `file` is where one log keeps all changes in order.
    fn is_in_order(self, file: &File) -> io::Result<bool> {
        Ok(match self {
            Self::OneSync { device } | Self::TwoSyncs { device } => {
                file.identity()?.device == device
            }
            _ => false,
        })
    }

    /// Makes a new file in `area` durable, with its name.
    pub(super) fn secure_new(self, file: &File, area: &Area) -> io::Result<()> {
        if !self.syncs() {
            return Ok(());
        }
        file.sync()?;
        // Without a journal, ext4 syncs a new file's folder with it.
        let has_name = matches!(self, Self::InodeBlocks { .. }) || self.is_in_order(file)?;
        if has_name {
            area.secure_name()
        } else {
            area.sync()
        }
    }

    /// Makes a new file in `area`, with its name, durable no later than the line of any upload that
    /// follows. True if it is durable already.
    pub(super) fn secure_beside_line(self, file: &File, area: &Area) -> io::Result<bool> {
        if !self.is_in_order(file)? {
            return self.secure_new(file, area).map(|()| true);
        }
        file.persist(Persistence::WrittenOut)?;
        area.secure_name().map(|()| false)
    }

    /// Makes a staged file's attributes durable no later than its line.
    pub(super) fn secure_attributes(self, file: &File) -> io::Result<()> {
        match self {
            Self::Off | Self::OneSync { .. } | Self::TwoSyncs { .. } => Ok(()),
            Self::InodeBlocks { .. } | Self::EachFile => file.sync_all(),
        }
    }

    /// Does the rest for `files`, in `staging`, whose lines will be synced on `journal_device`.
    pub(super) fn secure_staged(
        self,
        staging: &Dir,
        files: &[StagedInode],
        journal_device: u64,
    ) -> io::Result<()> {
        let sync = |file: &StagedInode| staging.open_to_read(&file.name)?.touch_and_sync();
        let own = staging.identity()?.device;
        match self {
            Self::Off => Ok(()),
            Self::EachFile => staging.sync(),
            Self::OneSync { device } if [own, journal_device] == [device; 2] => Ok(()),
            Self::TwoSyncs { device } if own == device => files.last().map_or(Ok(()), sync),
            Self::InodeBlocks { device, blocks } if own == device => {
                let (compact, spread): (Vec<_>, Vec<_>) =
                    files.iter().partition(|own| own.is_compact);
                let mut written = HashSet::new();
                for file in spread.into_iter().chain(compact) {
                    if written.insert(blocks.of(file.number)) || !file.is_compact {
                        sync(file)?;
                    }
                }
                match files {
                    // Its own sync has written its name.
                    [only] if only.has_one_name => Ok(()),
                    _ => staging.sync(),
                }
            }
            _ => staging.sync_file_system(),
        }
    }
}

pub(super) fn is_full(error: &io::Error) -> bool {
    matches!(
        error.kind(),
        ErrorKind::StorageFull | ErrorKind::QuotaExceeded
    )
}
