//! Walks `files/` one folder at a time, never through a symbolic link.

use std::io::{self, ErrorKind};
use std::sync::Arc;
use std::time::{Duration, Instant};

use rustix::fs::{FileType, Stat};
use rustix::io::Errno;

use crate::io::{Area, Dir, File, despite_pruning, errno};
use crate::store::StorePath;
use crate::store::durability::names::{Changes, Names};
use crate::store::fingerprint::Fingerprint;

/// Changes that follow a look at their folder this closely share it. A user who moves the folder
/// races a change in any case.
const LOOK_LIFE: Duration = Duration::from_millis(1);

/// What stands at a path.
pub(crate) enum Found {
    Absent,
    File(Stat),
    Folder,
    /// A link, a socket or the like.
    Other,
    /// Something above it is not a folder.
    Blocked,
}

/// Remembers the last folder that it opened, since files mostly follow each other into one.
/// Users may move folders, so a tree is kept only for a moment.
pub(crate) struct Tree<'a> {
    files: &'a Area,
    last: Option<(String, Arc<Dir>)>,
    /// The folders that this tree has made, outermost first.
    pub(crate) made: Vec<String>,
    pub(crate) changes: Changes,
    /// When the last folder was last seen at its path, by one who was about to change it.
    looked_at: Option<Instant>,
}

impl<'a> Tree<'a> {
    pub(crate) fn new(files: &'a Area) -> Self {
        Self {
            files,
            last: None,
            made: Vec::new(),
            changes: Changes::default(),
            looked_at: None,
        }
    }

    /// One that may change what it walks.
    pub(crate) fn changing(files: &'a Area, names: &Arc<Names>) -> Self {
        Self {
            changes: Changes::new(names),
            ..Self::new(files)
        }
    }

    pub(crate) fn folder(&mut self, path: &str) -> io::Result<&Dir> {
        self.walk(path, false).map(|dir| &**dir)
    }

    /// Makes the folder, if need be.
    pub(crate) fn prepare_folder(&mut self, path: &str) -> io::Result<()> {
        match self.walk(path, true) {
            // One above it was pruned meanwhile. `add_to` will make both.
            Err(error) if error.kind() == ErrorKind::NotFound => Ok(()),
            other => other.map(drop),
        }
    }

    /// The folder that is at `path` at this moment, whichever was there when it was last opened.
    pub(crate) fn folder_now(&mut self, path: &str) -> io::Result<&Dir> {
        self.drop_stale(path);
        self.walk(path, false).map(|dir| &**dir)
    }

    /// Makes a `change` that adds a name to the folder that is at `path` at this moment. A missing
    /// folder is made, and made again if it is pruned before the change.
    pub(crate) fn add_to(
        &mut self,
        path: &str,
        change: impl FnMut(&Dir) -> io::Result<()>,
    ) -> io::Result<()> {
        self.put_in(path, None, change)
    }

    /// As `add_to`, for a `change` that may replace the file with this name and size.
    pub(crate) fn put_in(
        &mut self,
        path: &str,
        replaced: Option<(&str, u64)>,
        mut change: impl FnMut(&Dir) -> io::Result<()>,
    ) -> io::Result<()> {
        despite_pruning(|| {
            self.drop_stale(path);
            let dir = Arc::clone(self.walk(path, true)?);
            match self.change(&dir, replaced, &mut change) {
                Err(error) if self.files.has_lost(path, &dir) => {
                    self.last = None;
                    Err(error)
                }
                other => Ok(other),
            }
        })
    }

    /// Removes the file of `size` bytes at `path`, if anything is there.
    pub(crate) fn remove(&mut self, path: &StorePath, size: u64) -> io::Result<()> {
        let (folder, name) = path.split();
        self.drop_stale(folder);
        let dir = match self.walk(folder, false) {
            Err(error) if is_unreachable(&error) => return Ok(()),
            other => Arc::clone(other?),
        };
        self.change(&dir, Some((name, size)), |dir| dir.remove(name))
    }

    fn change(
        &mut self,
        dir: &Arc<Dir>,
        unlinked: Option<(&str, u64)>,
        change: impl FnOnce(&Dir) -> io::Result<()>,
    ) -> io::Result<()> {
        if let Some((name, size)) = unlinked {
            self.changes.hold(dir, name, size);
        }
        change(dir)?;
        self.changes.note(dir);
        self.changes.make_room();
        Ok(())
    }

    fn drop_stale(&mut self, path: &str) {
        let (files, now) = (self.files, Instant::now());
        let is_last = self.last.as_ref().is_some_and(|(last, _)| last == path);
        if !is_last || self.looked_at.is_none_or(|at| now - at > LOOK_LIFE) {
            self.last
                .take_if(|(_, dir)| !is_last || !files.has_at(path, dir));
            self.looked_at = Some(now);
        }
    }

    fn walk(&mut self, path: &str, make: bool) -> io::Result<&Arc<Dir>> {
        let last = match self.last.take().filter(|(last, _)| last == path) {
            Some(last) => last,
            None => match self.open(path, make) {
                Err(error) if self.changes.give_way(&error) => {
                    (path.to_owned(), self.open(path, make)?)
                }
                other => (path.to_owned(), other?),
            },
        };
        Ok(&self.last.insert(last).1)
    }

    fn open(&mut self, path: &str, make: bool) -> io::Result<Arc<Dir>> {
        let mut dir = match make {
            true => self.files.make()?,
            false => self.files.open()?,
        };
        let mut end = 0;
        for name in path.split_terminator('/') {
            end += name.len();
            dir = match dir.folder(name) {
                Err(error) if make && error.kind() == ErrorKind::NotFound => {
                    let (new, is_new) = self.changes.make_folder(&dir, name)?;
                    self.made.extend(is_new.then(|| path[..end].to_owned()));
                    new
                }
                other => Arc::new(other?),
            };
            end += 1;
        }
        Ok(dir)
    }

    pub(crate) fn inspect(&mut self, path: &StorePath) -> io::Result<Found> {
        self.inspect_unless(path, false)
    }

    /// Saves a system call where the name `is_unused`: known to be in no folder.
    pub(crate) fn inspect_unless(
        &mut self,
        path: &StorePath,
        is_unused: bool,
    ) -> io::Result<Found> {
        let (folder, name) = path.split();
        let stat = match self.folder(folder) {
            Ok(_) if is_unused => None,
            Ok(dir) => dir.stat(name)?,
            Err(error) if error.kind() == ErrorKind::NotFound => None,
            Err(error) if is_unreachable(&error) => return Ok(Found::Blocked),
            Err(error) => return Err(error),
        };
        Ok(stat.map_or(Found::Absent, |stat| {
            match FileType::from_raw_mode(stat.st_mode) {
                FileType::RegularFile => Found::File(stat),
                FileType::Directory => Found::Folder,
                _ => Found::Other,
            }
        }))
    }

    /// `None` unless there is a plain file at `path` at this moment.
    pub(crate) fn fingerprint(&mut self, path: &StorePath) -> io::Result<Option<Fingerprint>> {
        self.drop_stale(path.split().0);
        Ok(match self.inspect(path)? {
            Found::File(stat) => Fingerprint::of(&stat),
            _ => None,
        })
    }

    /// Removes the empty folders above `path` that are longer than `len`.
    pub(crate) fn prune(&mut self, path: &StorePath, len: usize) {
        let mut folders = path.ancestors().rev().filter(|folder| folder.len() > len);
        let _ = folders.try_for_each(|folder| self.remove_folder(folder));
    }

    /// Whether a folder is at `path`, or could be made there.
    pub(crate) fn can_be_folder(&mut self, path: &StorePath) -> io::Result<bool> {
        Ok(matches!(self.inspect(path)?, Found::Folder | Found::Absent))
    }

    /// Syncs those of `folders` that the user has not moved away. Where a sync itself fails, `lost`
    /// is set.
    pub(crate) fn sync<'f>(
        &mut self,
        folders: impl IntoIterator<Item = &'f str>,
        root: &Dir,
        lost: &mut bool,
    ) -> io::Result<()> {
        for folder in folders {
            match self.folder(folder) {
                Ok(dir) => dir.sync().inspect_err(|_| *lost = true)?,
                Err(error) if is_unreachable(&error) => {}
                // The user has taken it over, and so it can be synced only along with all else.
                Err(error) if error.kind() == ErrorKind::PermissionDenied => {
                    return self.sync_all(root, lost);
                }
                Err(error) => return Err(error),
            }
        }
        self.files.secure_name()
    }

    /// Syncs the whole file system. `root` stands in for a `files/` that cannot be opened.
    pub(crate) fn sync_all(&self, root: &Dir, lost: &mut bool) -> io::Result<()> {
        let files = self.files.open().ok();
        let synced = files.as_deref().unwrap_or(root).sync_file_system();
        synced.inspect_err(|_| *lost = true)
    }

    /// Removes those of `folders` that are empty, innermost first.
    pub(crate) fn remove_empty(&mut self, folders: &[String]) {
        for path in folders.iter().rev() {
            let _ = self.remove_folder(path);
        }
        self.last = None;
    }

    fn remove_folder(&mut self, path: &str) -> io::Result<()> {
        let (parent, name) = path.rsplit_once('/').unwrap_or(("", path));
        let parent = Arc::clone(self.walk(parent, false)?);
        self.changes.remove_folder(&parent, name)
    }
}

/// Whether the error says that a name is absent, or is a link or a file where a folder is needed.
pub(crate) fn is_unreachable(error: &io::Error) -> bool {
    matches!(
        errno(error),
        Some(Errno::NOENT | Errno::NOTDIR | Errno::LOOP)
    )
}

/// Whether the error says that the user has moved something away or taken it over.
pub(crate) fn is_out_of_hand(error: &io::Error) -> bool {
    is_unreachable(error) || error.kind() == ErrorKind::PermissionDenied
}

/// `None` unless `path` is a plain file.
pub(crate) fn open_file(files: &Area, path: &StorePath) -> io::Result<Option<File>> {
    let (folder, name) = path.split();
    match Tree::new(files)
        .folder(folder)
        .and_then(|dir| dir.open_to_read(name))
    {
        Ok(file) => Ok(file.as_std().metadata()?.is_file().then_some(file)),
        // The second is a socket's answer.
        Err(error) if is_unreachable(&error) || errno(&error) == Some(Errno::NXIO) => Ok(None),
        Err(error) => Err(error),
    }
}

#[cfg(test)]
mod tests {
    use std::fs;
    use std::os::fd::AsRawFd;

    use super::*;
    use crate::io::Seam;

    type Change<'a> = &'a mut dyn FnMut(&Dir) -> io::Result<()>;

    /// Holds `files/` in the middle of its removal, by a link to a folder that has been removed,
    /// until it has refused a file many times.
    fn assert_outlasts_removal(add: impl FnOnce(&Area, Change<'_>) -> io::Result<()>) {
        let root = tempfile::tempdir().unwrap();
        let name = root.path().join("files");
        fs::create_dir(&name).unwrap();
        let removed = fs::File::open(&name).unwrap();
        fs::remove_dir(&name).unwrap();
        let target = format!("/proc/self/fd/{}", removed.as_raw_fd());
        std::os::unix::fs::symlink(target, &name).unwrap();

        let root_dir = Arc::new(Dir::open(root.path(), Seam::default()).unwrap());
        let mut refusals = 0;
        let added = add(&Area::new(&root_dir, "files"), &mut |dir| {
            dir.create("new").map(drop).inspect_err(|_| {
                refusals += 1;
                if refusals == 20 {
                    fs::remove_file(&name).unwrap();
                }
            })
        });
        added.unwrap();
        assert_eq!(refusals, 20);
        assert!(name.join("new").is_file());
    }

    #[test]
    fn a_file_is_added_to_a_tree_whose_folder_is_half_removed() {
        assert_outlasts_removal(|files, change| Tree::new(files).add_to("", change));
    }

    #[test]
    fn a_file_is_added_to_an_area_that_is_half_removed() {
        assert_outlasts_removal(|files, change| files.add(|dir| change(dir)));
    }
}
