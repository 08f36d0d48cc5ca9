//! One request's change to `files/`: checked before its commit, made after it, and undone if
//! making it fails.

use std::collections::HashSet;
use std::io::{self, ErrorKind};

use super::marking::Marking;
use super::staged::{remove_staged, staged_name};
use super::tree::{Found, Tree};
use super::{CommitError, EventKind, Receipt, StorePath};
use crate::io::{Dir, Entry};

/// Freeing more than this takes long enough to hold up other commits.
const LARGE_FILE: u64 = 8 << 20;

/// What happens when a file is at the path already.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum Rule {
    /// The new file gets another path, in the folder that its first `fixed` bytes name.
    Rename {
        fixed: usize,
    },
    Refuse,
    Replace,
    /// It is replaced, and its absence is the error.
    ReplaceOnly,
    /// It is removed, and its absence is the error.
    Delete,
    /// It is removed if it is there, for it may be kept elsewhere.
    DeleteIfPresent,
}

impl Rule {
    pub(super) fn renames(self) -> bool {
        matches!(self, Self::Rename { .. })
    }
}

pub(crate) struct Committed {
    pub(crate) receipt: Receipt,
    pub(crate) replaced: bool,
}

/// Returns the size of the file that would give way.
pub(super) fn admit(
    found: Found,
    path: &StorePath,
    rule: Rule,
) -> Result<Option<u64>, CommitError> {
    let refusal = match (found, rule) {
        (
            Found::At(Entry::File { size }),
            Rule::Replace | Rule::ReplaceOnly | Rule::Delete | Rule::DeleteIfPresent,
        ) => {
            return Ok(Some(size));
        }
        (_, Rule::DeleteIfPresent) => return Ok(None),
        (Found::At(Entry::Folder), Rule::Delete) => CommitError::NotAFile,
        (_, Rule::Delete | Rule::ReplaceOnly) => CommitError::Missing,
        (Found::At(Entry::Absent), _) => return Ok(None),
        (Found::At(Entry::File { .. }), _) => CommitError::Exists,
        (Found::At(_), _) => CommitError::NotAFile,
        (Found::Blocked, _) => CommitError::NotAFolder,
    };
    Err(refusal(path.clone()))
}

/// Paths that are spoken for, but not yet to be seen on disk.
#[derive(Default)]
pub(super) struct ReservedPaths {
    files: HashSet<String>,
    folders: HashSet<String>,
}

impl ReservedPaths {
    pub(super) fn add(&mut self, path: &StorePath) {
        self.files.insert(path.as_str().to_owned());
        if !self.folders.contains(path.split().0) {
            self.folders.extend(path.ancestors().map(str::to_owned));
        }
    }

    pub(super) fn has_file(&self, path: &StorePath) -> bool {
        self.files.contains(path.as_str())
    }

    pub(super) fn holds(&self, path: &StorePath) -> bool {
        self.has_file(path) || self.folders.contains(path.as_str())
    }

    pub(super) fn blocks(&self, path: &StorePath) -> bool {
        path.ancestors().any(|folder| self.files.contains(folder))
    }
}

pub(super) struct Placement {
    pub(super) receipt: Receipt,
    rules: Vec<Rule>,
    /// For each file, the size of the one that it replaces.
    displaced: Vec<Option<u64>>,
    made_folders: Vec<String>,
    /// How many of the files are in place.
    placed: usize,
}

impl Placement {
    pub(super) fn new(receipt: Receipt, rules: Vec<Rule>) -> Self {
        Self {
            receipt,
            rules,
            displaced: Vec::new(),
            made_folders: Vec::new(),
            placed: 0,
        }
    }

    pub(super) fn paths(&self) -> impl Iterator<Item = &StorePath> {
        self.receipt.files.iter().map(|file| &file.path)
    }

    /// The folders that gain or lose a name by this request.
    pub(super) fn changed_folders(&self) -> impl Iterator<Item = &str> {
        let names = self
            .paths()
            .map(StorePath::as_str)
            .chain(self.made_folders.iter().map(String::as_str));
        names.map(|name| name.rsplit_once('/').map_or("", |(folder, _)| folder))
    }

    pub(super) fn staged_files(&self) -> usize {
        if self.receipt.event == EventKind::Stored {
            self.rules.len()
        } else {
            0
        }
    }

    /// Whether the outcome depends on requests that have not been placed yet.
    pub(super) fn must_wait_for(&self, reserved: &ReservedPaths) -> bool {
        self.paths()
            .zip(&self.rules)
            .any(|(path, rule)| reserved.blocks(path) || (!rule.renames() && reserved.holds(path)))
    }

    /// Checks every path, settles the final names, and makes the folders.
    pub(super) fn reserve(
        &mut self,
        tree: &mut Tree<'_>,
        others: &ReservedPaths,
    ) -> Result<(), CommitError> {
        let mut own = ReservedPaths::default();
        let several = self.rules.len() > 1;
        for (index, (file, &rule)) in self.receipt.files.iter_mut().zip(&self.rules).enumerate() {
            if let Rule::Rename { fixed } = rule {
                let mut marking = Marking {
                    tree,
                    reserved: [&own, others],
                    id: &self.receipt.id,
                    number: index + 1,
                };
                file.path = marking.free_path(&file.path, fixed)?;
                self.displaced.push(None);
            } else {
                self.displaced
                    .push(admit(tree.inspect(&file.path)?, &file.path, rule)?);
            }
            if own.holds(&file.path) || own.blocks(&file.path) {
                return Err(CommitError::Overlap(file.path.clone()));
            }
            if several {
                own.add(&file.path);
            }
        }
        let made = self
            .paths()
            .take(self.staged_files())
            .try_for_each(|path| tree.make_folder(path.split().0).map(drop));
        self.made_folders = std::mem::take(&mut tree.made);
        Ok(made?)
    }

    /// Removes the folders that were made for a request that has failed.
    pub(super) fn release(&self, tree: &mut Tree<'_>) {
        tree.remove_empty(&self.made_folders);
    }

    /// Makes the committed change visible.
    pub(super) fn place(&mut self, tree: &mut Tree<'_>, staging: &Dir) -> io::Result<()> {
        while self.placed < self.rules.len() {
            match self.place_next(tree, staging) {
                // The user may have removed the folder since it was opened.
                Err(error) if error.kind() == ErrorKind::NotFound => {
                    tree.clear_cache();
                    self.place_next(tree, staging)
                }
                other => other,
            }?;
            self.placed += 1;
        }
        self.drop_backups(staging);
        Ok(())
    }

    fn place_next(&self, tree: &mut Tree<'_>, staging: &Dir) -> io::Result<()> {
        let index = self.placed;
        if self.rules[index] == Rule::DeleteIfPresent && self.displaced[index].is_none() {
            return Ok(());
        }
        let (folder, name) = self.receipt.files[index].path.split();
        let dir = tree.make_folder(folder)?;
        let staged = staged_name(&self.receipt.id, index);
        let Some(size) = self.displaced[index] else {
            return staging.rename_new(&staged, dir, name);
        };
        if self.has_backup(index) {
            match dir.link(name, staging, &self.backup_name(index)) {
                Err(error)
                    if !matches!(error.kind(), ErrorKind::NotFound | ErrorKind::AlreadyExists) =>
                {
                    return Err(error);
                }
                _ => {}
            }
        }
        // A file's space is freed by whoever lets go of it last, and that should not be this thread.
        let old = (size > LARGE_FILE)
            .then(|| dir.open_to_read(name).ok())
            .flatten();
        match self.rules[index] {
            Rule::Delete | Rule::DeleteIfPresent => dir.remove(name)?,
            _ => staging.rename(&staged, dir, name)?,
        }
        if let Some(old) = old {
            let _ = std::thread::Builder::new()
                .name("forebay-free".into())
                .spawn(move || drop(old));
        }
        Ok(())
    }

    /// A replaced file is kept until the request's last rename, since that one may yet fail.
    fn has_backup(&self, index: usize) -> bool {
        self.displaced[index].is_some() && index + 1 < self.rules.len()
    }

    fn backup_name(&self, index: usize) -> String {
        staged_name(&self.receipt.id, index) + ".old"
    }

    fn drop_backups(&self, staging: &Dir) {
        for index in (0..self.displaced.len()).filter(|&index| self.has_backup(index)) {
            let _ = staging.remove(self.backup_name(index));
        }
    }

    /// Takes the placed files back to staging. After each step, recovery could still complete the
    /// request, and after a failure this can be called again.
    pub(super) fn undo(&mut self, tree: &mut Tree<'_>, staging: &Dir) -> io::Result<()> {
        while let Some(index) = self.placed.checked_sub(1) {
            let (folder, name) = self.receipt.files[index].path.split();
            let (staged, backup) = (
                staged_name(&self.receipt.id, index),
                self.backup_name(index),
            );
            let undone = tree.folder(folder).and_then(|dir| {
                if staging.entry(&backup)? == Entry::Absent {
                    return dir.rename(name, staging, &staged);
                }
                if staging.entry(&staged)? == Entry::Absent {
                    dir.link(name, staging, &staged)?;
                }
                staging.rename(&backup, dir, name)
            });
            match undone {
                // The user has moved it away.
                Err(error) if error.kind() == ErrorKind::NotFound => {}
                other => other?,
            }
            self.placed = index;
        }
        Ok(())
    }

    /// Removes what a request that never happened left in staging and in `files/`.
    pub(super) fn discard(&self, tree: &mut Tree<'_>, staging: &Dir) {
        remove_staged(staging, &self.receipt.id, self.staged_files());
        self.drop_backups(staging);
        self.release(tree);
    }

    pub(super) fn committed(self) -> Committed {
        Committed {
            replaced: self.displaced.iter().any(Option::is_some),
            receipt: self.receipt,
        }
    }
}
