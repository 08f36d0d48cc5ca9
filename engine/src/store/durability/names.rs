//! Moves, replaces and removes files so that a power cut cannot tear the change.
//!
//! A file system with a log makes each such change whole or not at all. One without writes any dirty
//! block at any time, so a rename can leave a file with neither name, and a name that was removed can
//! come back after its inode or its blocks have gone to another file. Two rules keep that harmless.
//! A file keeps its old name until its new one is synced. And a file that has lost its last name is
//! held open until that is synced, so that nothing of it is given out again.

use std::collections::HashSet;
use std::io::{self, ErrorKind};
use std::sync::{Arc, OnceLock};

use crossbeam_channel::{Sender, bounded, unbounded};
use rustix::io::Errno;

use super::inodes::InodeBlocks;
use crate::io::{Area, Dir, File, Identity, Log, errno, is_on_ext4};

/// Freeing more than this takes long enough to hold up other commits.
const LARGE_FILE: u64 = 8 << 20;
/// The most descriptors that unsynced changes hold.
const MAX_HELD: usize = 48;
/// Ends the name of a new folder while that is in `staging/`.
pub(crate) const FOLDER_DRAFT: &str = ".folder";

pub(crate) struct Names {
    log: Log,
    syncs: bool,
    staging: Arc<Area>,
    pub(super) inode_blocks: OnceLock<InodeBlocks>,
    /// To the thread that closes removed files. `None` where the host allows no more threads.
    to_free: OnceLock<Option<Sender<Freed>>>,
}

impl Names {
    pub(crate) fn new(log: Log, syncs: bool, staging: &Arc<Area>) -> Arc<Self> {
        Arc::new(Self {
            log,
            syncs,
            staging: Arc::clone(staging),
            inode_blocks: OnceLock::new(),
            to_free: OnceLock::new(),
        })
    }

    /// Whether a power cut can leave half of a change, for all that is known.
    pub(crate) fn can_tear(&self) -> bool {
        self.log.can_tear()
    }

    /// Whether the two rules are kept.
    pub(crate) fn are_guarded(&self) -> bool {
        self.syncs && self.can_tear()
    }

    /// Has `rename` move the file `name`. If names are guarded it is given a second one to move, and
    /// the caller removes the first once the change is synced.
    pub(crate) fn keeping(
        &self,
        dir: &Dir,
        name: &str,
        rename: impl FnOnce(&str) -> io::Result<()>,
    ) -> io::Result<()> {
        if !self.are_guarded() {
            return rename(name);
        }
        let second = draft_name(name);
        match dir.link(name, dir, &second) {
            Err(error) if error.kind() == ErrorKind::AlreadyExists => {
                dir.remove(&second)?;
                dir.link(name, dir, &second)?
            }
            other => other?,
        }
        rename(&second).inspect_err(|_| drop(dir.remove(&second)))
    }

    /// As [`Dir::rename`]. A crash can leave both names, and then this can be repeated.
    pub(crate) fn rename(&self, from: &Dir, name: &str, to: &Dir, new: &str) -> io::Result<()> {
        if !self.are_guarded() {
            return from.rename(name, to, new);
        }
        let _replaced = to.open_to_read(new);
        match from
            .link(name, to, new)
            .map_err(|error| (error.kind(), error))
        {
            Ok(()) => {}
            Err((ErrorKind::AlreadyExists, _)) if from.is_same(name, to, new)? => {
                // Removing one of the two names would free the file.
                if from.stat(name)?.is_some_and(|stat| stat.st_nlink < 2) {
                    let detail = "its file system needs a repair by fsck after the power cut";
                    return Err(from.locate(name, io::Error::other(detail)));
                }
            }
            Err((ErrorKind::AlreadyExists, _)) => {
                self.keeping(from, name, |second| from.rename(second, to, new))?
            }
            // Another user's file may be moved, but not linked.
            Err((ErrorKind::PermissionDenied, _)) => from.rename(name, to, new)?,
            Err((_, error)) => return Err(error),
        }
        to.sync()?;
        from.remove(name)?;
        from.sync()
    }

    /// As [`Area::remove`]. If names are guarded, the file is gone from the disk too.
    pub(crate) fn remove(&self, area: &Area, name: &str) -> io::Result<()> {
        area.find()?.map_or(Ok(()), |dir| self.unlink(&dir, name))
    }

    fn unlink(&self, dir: &Dir, name: &str) -> io::Result<()> {
        let held = match self.are_guarded().then(|| dir.open_to_read(name)) {
            None => return dir.remove(name),
            Some(Err(error)) if error.kind() == ErrorKind::NotFound => return Ok(()),
            Some(held) => held,
        };
        dir.remove(name)?;
        dir.sync()?;
        held.map_or(Ok(()), |file| file.sync_all())
    }

    /// Replaces a small file so that a crash leaves either the old contents or the new.
    pub(crate) fn write_whole(
        &self,
        area: &Area,
        name: &str,
        contents: &[u8],
        sync: bool,
    ) -> io::Result<()> {
        self.replace_in(area, name, |file| file.write_at(contents, 0), sync)
    }

    /// As `write_whole`, with what `fill` writes.
    pub(crate) fn replace_in(
        &self,
        area: &Area,
        name: &str,
        fill: impl Fn(&File) -> io::Result<()>,
        sync: bool,
    ) -> io::Result<()> {
        area.add(|dir| self.replace(dir, name, &fill, sync))?;
        if sync { area.secure_name() } else { Ok(()) }
    }

    pub(crate) fn replace(
        &self,
        dir: &Dir,
        name: &str,
        fill: impl FnOnce(&File) -> io::Result<()>,
        sync: bool,
    ) -> io::Result<()> {
        let draft = draft_name(name);
        self.unlink(dir, &draft)?;
        let file = dir.create(&draft)?;
        fill(&file)?;
        match sync {
            true if self.are_guarded() => file.sync_all()?,
            true => file.sync()?,
            false => return dir.rename(&draft, dir, name),
        }
        // After a rename, the old inode could be written as dead while the name still leads to it.
        if self.are_guarded() && dir.exchange(&draft, name)? {
            dir.sync()?;
            return self.unlink(dir, &draft);
        }
        dir.rename(&draft, dir, name)?;
        dir.sync()
    }

    /// A file's space is freed by whoever lets go of it last, and that should not be the committer.
    fn free(&self, files: Freed) {
        let start = || {
            // Where every replaced file is held, commits must not outrun their closing.
            let (sender, inbox) = if self.are_guarded() {
                bounded(1)
            } else {
                unbounded()
            };
            let thread = std::thread::Builder::new().name("forebay-free".into());
            let run = move || inbox.iter().for_each(drop::<Freed>);
            thread.spawn(run).ok().map(|_| sender)
        };
        if let Some(to_free) = self.to_free.get_or_init(start) {
            let _ = to_free.send(files);
        }
    }
}

/// A folder's name could reach the disk before its inode or its block, and then lead to what those were
/// before. So it is made in `staging`, and synced there, unless it is to inherit rights from `parent`.
fn make_via(staging: &Dir, parent: &Dir, name: &str) -> io::Result<bool> {
    if !is_on_ext4(parent) || parent.heritage()? != staging.heritage()? {
        let is_new = parent.make_folder(name)?;
        return parent.folder(name)?.sync().map(|()| is_new);
    }
    let draft = format!("{}{FOLDER_DRAFT}", ulid::Ulid::generate());
    staging.make_folder(&draft)?;
    let made = (staging.folder(&draft).and_then(|new| new.sync()))
        .and_then(|()| staging.rename_new(&draft, parent, name));
    match made.inspect_err(|_| drop(staging.remove_folder(&draft))) {
        Err(error) if error.kind() == ErrorKind::AlreadyExists => Ok(false),
        other => other.map(|()| true),
    }
}

fn draft_name(name: &str) -> String {
    [name, ".new"].concat()
}

/// Files that have lost their names, and are freed when this is dropped.
struct Freed {
    files: Vec<File>,
    /// `None` unless their inodes must be written first, lest two on the disk claim the same blocks.
    blocks: Option<InodeBlocks>,
}

impl Drop for Freed {
    fn drop(&mut self) {
        let Some(blocks) = self.blocks else { return };
        let mut written = HashSet::new();
        for file in &self.files {
            if (file.stat()).is_ok_and(|stat| written.insert(blocks.of(stat.st_ino))) {
                let _ = file.as_std().sync_all();
            }
        }
    }
}

/// Changes to folders that share their syncs, and the files that must be held until then. Unless
/// names are guarded nothing is synced, and only large files are held. Dropping it syncs too.
#[derive(Default)]
pub(crate) struct Changes {
    /// `None` for one who only reads.
    names: Option<Arc<Names>>,
    folders: Vec<(Option<Identity>, Arc<Dir>)>,
    held: Vec<File>,
    failure: Option<io::Error>,
}

impl Changes {
    pub(crate) fn new(names: &Arc<Names>) -> Self {
        let mut changes = Self::default();
        changes.names = Some(Arc::clone(names));
        changes
    }

    fn are_guarded(&self) -> bool {
        self.names.as_ref().is_some_and(|names| names.are_guarded())
    }

    /// Follows a change to the names in `dir`.
    pub(crate) fn note(&mut self, dir: &Arc<Dir>) {
        if self.are_guarded() {
            let own = dir.identity().ok();
            if own.is_none() || self.folders.iter().all(|(other, _)| *other != own) {
                self.folders.push((own, Arc::clone(dir)));
            }
        }
    }

    /// Makes the folder `name` and opens it. False if it was there already.
    pub(crate) fn make_folder(
        &mut self,
        parent: &Arc<Dir>,
        name: &str,
    ) -> io::Result<(Arc<Dir>, bool)> {
        let is_new = match self.names.as_ref().filter(|names| names.are_guarded()) {
            Some(names) => {
                let staging = names.staging.make()?;
                // With two names on the disk, the folder could be left with the wrong one.
                self.note(&staging);
                make_via(&staging, parent, name)?
            }
            None => parent.make_folder(name)?,
        };
        let dir = Arc::new(parent.folder(name)?);
        self.note(parent);
        self.make_room();
        Ok((dir, is_new))
    }

    /// Removes the folder `name` if it is empty. It is synced too, so that its freed blocks hold no names.
    pub(crate) fn remove_folder(&mut self, parent: &Arc<Dir>, name: &str) -> io::Result<()> {
        let held = self.are_guarded().then(|| parent.folder(name).ok());
        parent.remove_folder(name)?;
        if let Some(removed) = held.flatten() {
            self.note(&Arc::new(removed));
        }
        self.note(parent);
        self.make_room();
        Ok(())
    }

    /// Comes just before `name`, of `size` bytes, is removed or replaced.
    pub(crate) fn hold(&mut self, dir: &Dir, name: &str, size: u64) {
        if self.are_guarded() || size > LARGE_FILE {
            let file = match dir.open_to_read(name) {
                Err(error) if self.give_way(&error) => dir.open_to_read(name),
                other => other,
            };
            self.held.extend(file);
        }
    }

    /// Syncs early if much is held. Each change so far must have been noted.
    pub(crate) fn make_room(&mut self) {
        if self.folders.len() + self.held.len() >= MAX_HELD {
            self.failure = self.sync().err();
        }
    }

    /// True if `error` is a lack of descriptors, and some have been closed.
    pub(crate) fn give_way(&mut self, error: &io::Error) -> bool {
        let is_short = matches!(errno(error), Some(Errno::MFILE | Errno::NFILE));
        let can_help = is_short && self.folders.len() + self.held.len() > 0;
        if can_help {
            drop(self.sync_folders());
        }
        can_help
    }

    /// Fails if any sync has, since the last call.
    pub(crate) fn sync(&mut self) -> io::Result<()> {
        let freed = self.sync_folders();
        if let Some(names) = self.names.as_ref().filter(|_| !freed.files.is_empty()) {
            names.free(freed);
        }
        self.failure.take().map_or(Ok(()), Err)
    }

    fn sync_folders(&mut self) -> Freed {
        for (_, dir) in &self.folders {
            if let Err(error) = dir.sync() {
                self.failure = Some(error);
            }
        }
        // A removed folder is held until the one above it is synced too.
        self.folders.clear();
        let names = self.names.as_ref().filter(|names| names.are_guarded());
        Freed {
            files: std::mem::take(&mut self.held),
            blocks: names.map(|names| names.inode_blocks.get().copied().unwrap_or_default()),
        }
    }
}

impl Drop for Changes {
    fn drop(&mut self) {
        if let Err(error) = self.sync() {
            tracing::warn!("cannot sync a folder: {error}");
        }
    }
}
