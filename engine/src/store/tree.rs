//! Walks `files/` one folder at a time, never through a symbolic link.

use std::io::{self, ErrorKind};

use rustix::io::Errno;

use super::StorePath;
use crate::io::{Dir, Entry, File};

/// What stands at a path.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(super) enum Found {
    At(Entry),
    /// Something above it is not a folder.
    Blocked,
}

/// Remembers the last folder that it opened, since files mostly follow each other into one.
/// Users may move folders, so a tree is kept only for a moment.
pub(super) struct Tree<'a> {
    root: &'a Dir,
    last: Option<(String, Dir)>,
    /// The folders that this tree has made, outermost first.
    pub(super) made: Vec<String>,
}

impl<'a> Tree<'a> {
    pub(super) fn new(root: &'a Dir) -> Self {
        Self {
            root,
            last: None,
            made: Vec::new(),
        }
    }

    pub(super) fn folder(&mut self, path: &str) -> io::Result<&Dir> {
        self.walk(path, false)
    }

    pub(super) fn make_folder(&mut self, path: &str) -> io::Result<&Dir> {
        self.walk(path, true)
    }

    pub(super) fn clear_cache(&mut self) {
        self.last = None;
    }

    fn walk(&mut self, path: &str, make: bool) -> io::Result<&Dir> {
        if path.is_empty() {
            return Ok(self.root);
        }
        if self.last.as_ref().is_none_or(|(last, _)| last != path) {
            let mut dir: Option<Dir> = None;
            let mut end = 0;
            for name in path.split('/') {
                let parent = dir.as_ref().unwrap_or(self.root);
                end += name.len();
                dir = Some(match parent.folder(name) {
                    Err(error) if make && error.kind() == ErrorKind::NotFound => {
                        parent.make_folder(name)?;
                        self.made.push(path[..end].to_owned());
                        parent.folder(name)?
                    }
                    other => other?,
                });
                end += 1;
            }
            self.last = dir.map(|dir| (path.to_owned(), dir));
        }
        Ok(self.last.as_ref().map_or(self.root, |(_, dir)| dir))
    }

    pub(super) fn inspect(&mut self, path: &StorePath) -> io::Result<Found> {
        let (folder, name) = path.split();
        self.look_in(folder, |dir| dir.entry(name))
    }

    /// As `inspect`, and a system call cheaper, for a name that is known to be in no folder.
    pub(super) fn inspect_unused(&mut self, path: &StorePath) -> io::Result<Found> {
        self.look_in(path.split().0, |_| Ok(Entry::Absent))
    }

    fn look_in(
        &mut self,
        folder: &str,
        look: impl FnOnce(&Dir) -> io::Result<Entry>,
    ) -> io::Result<Found> {
        match self.folder(folder) {
            Ok(dir) => look(dir).map(Found::At),
            Err(error) if error.kind() == ErrorKind::NotFound => Ok(Found::At(Entry::Absent)),
            Err(error) if is_unreachable(&error) => Ok(Found::Blocked),
            Err(error) => Err(error),
        }
    }

    /// Whether a folder is at `path`, or could be made there.
    pub(super) fn can_be_folder(&mut self, path: &StorePath) -> io::Result<bool> {
        let found = self.inspect(path)?;
        Ok(matches!(found, Found::At(Entry::Folder | Entry::Absent)))
    }

    /// Syncs a folder, unless the user has moved it away. Where the sync itself fails, `lost` is set.
    pub(super) fn sync(&mut self, folder: &str, lost: &mut bool) -> io::Result<()> {
        match self.folder(folder) {
            Ok(dir) => dir.sync().inspect_err(|_| *lost = true),
            Err(error) if is_unreachable(&error) => Ok(()),
            Err(error) => Err(error),
        }
    }

    /// Removes those of `folders` that are empty, innermost first.
    pub(super) fn remove_empty(&mut self, folders: &[String]) {
        for path in folders.iter().rev() {
            let (parent, name) = path.rsplit_once('/').unwrap_or(("", path));
            let _ = self.folder(parent).and_then(|dir| dir.remove_folder(name));
        }
        self.clear_cache();
    }
}

/// Whether the error says that a name is absent, or is a link or a file where a folder is needed.
pub(super) fn is_unreachable(error: &io::Error) -> bool {
    matches!(
        Errno::from_io_error(error),
        Some(Errno::NOENT | Errno::NOTDIR | Errno::LOOP)
    )
}

/// `None` unless `path` is a plain file.
pub(super) fn open_file(files: &Dir, path: &StorePath) -> io::Result<Option<File>> {
    let (folder, name) = path.split();
    match Tree::new(files)
        .folder(folder)
        .and_then(|dir| dir.open_to_read(name))
    {
        Ok(file) => Ok(file.as_std().metadata()?.is_file().then_some(file)),
        // The second is a socket's answer.
        Err(error)
            if is_unreachable(&error) || Errno::from_io_error(&error) == Some(Errno::NXIO) =>
        {
            Ok(None)
        }
        Err(error) => Err(error),
    }
}
