//! One request's change to `files/`: checked before its commit, made after it, and undone if
//! making it fails.

use std::io::{self, ErrorKind};
use std::sync::Arc;

use super::free_path::{PathSearch, ReservedPaths};
use super::labelling::label;
use super::rule::{Precondition, Rule, admit};
use crate::io::{Dir, NameKind};
use crate::store::durability::Durability;
use crate::store::durability::inodes::StagedInode;
use crate::store::durability::names::Names;
use crate::store::file_info::inode_mark;
use crate::store::fingerprint::{Fingerprint, modified};
use crate::store::layout::Layout;
use crate::store::path::tree::{Tree, is_out_of_hand};
use crate::store::staged::{Share, keep_replaced, remove_staged, staged_name};
use crate::store::{CommitError, EventKind, FileInfo, Finishing, Receipt, Stamp, StorePath};

pub(crate) struct Committed {
    pub(crate) receipt: Receipt,
    pub(crate) replaced: bool,
    /// That of its first file.
    pub(crate) etag: Option<String>,
}

/// What a request asks the committer for, and how far that has got with it.
pub(crate) struct Change {
    pub(crate) receipt: Receipt,
    /// One for each of the receipt's files.
    pub(crate) rules: Vec<Rule>,
    /// The folder that its files were staged in, if it has any.
    pub(crate) staging: Option<Arc<Dir>>,
    /// The resumable upload that the change finishes.
    pub(crate) finishing: Option<Finishing>,
    /// Its share in the staged files.
    pub(crate) share: Option<Share>,
    /// The folders that a deletion empties go too, if their paths are longer than this.
    pub(crate) prunes_below: Option<usize>,
    /// Whether it changes nothing, since a later request has come first.
    is_superseded: bool,
    /// For the files whose paths the request has named.
    pub(crate) precondition: Option<Box<Precondition>>,
    etag: Option<String>,
    /// For each file, the one that it replaces or deletes.
    displaced: Vec<Option<Fingerprint>>,
    made_folders: Vec<String>,
    /// How many of the files are in place.
    placed: usize,
}

impl Change {
    pub(crate) fn new(receipt: Receipt, rules: Vec<Rule>) -> Self {
        Self {
            receipt,
            rules,
            staging: None,
            finishing: None,
            share: None,
            prunes_below: None,
            is_superseded: false,
            precondition: None,
            etag: None,
            displaced: Vec::new(),
            made_folders: Vec::new(),
            placed: 0,
        }
    }

    /// Says that a request which began after this one had ended has changed its path already.
    pub(crate) fn note_overtaken(&mut self) {
        // A 200 would tell a client that its condition had held.
        if let Some(precondition) = &mut self.precondition {
            return precondition.is_overtaken = true;
        }
        self.receipt.supersede();
        (self.rules, self.is_superseded) = (Vec::new(), true);
    }

    pub(super) fn paths(&self) -> impl Iterator<Item = &StorePath> {
        self.receipt.files.iter().map(|file| &file.path)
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
                let mut search = PathSearch {
                    tree,
                    reserved: [&own, others],
                    id: &self.receipt.id,
                    number: index + 1,
                };
                file.path = search.free_path(&file.path, fixed)?;
                self.displaced.push(None);
            } else {
                self.displaced
                    .push(admit(tree, &file.path, rule, self.precondition.as_deref())?);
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
            .try_for_each(|path| tree.prepare_folder(path.split().0));
        self.made_folders = std::mem::take(&mut tree.made);
        Ok(made?)
    }

    /// Labels the staged files, and adds them to `inodes`. If it `records_times`, the receipt then says
    /// when it was stored, and when each file was last written.
    pub(super) fn label(
        &mut self,
        (durability, names): (Durability, &Names),
        records_times: bool,
        inodes: &mut Vec<StagedInode>,
    ) -> Result<(), CommitError> {
        let Some(staging) = &self.staging else {
            return Ok(());
        };
        let mut own = Vec::with_capacity(self.receipt.files.len());
        for (index, file) in self.receipt.files.iter_mut().enumerate() {
            let replaced = self.displaced[index].map(|old| old.modified);
            let name = staged_name(&self.receipt.id, index);
            let Some(stat) = label(staging, &name, file, replaced, (durability, names))? else {
                continue;
            };
            own.push(StagedInode::new(name, &stat));
            file.inode = names.are_guarded().then(|| inode_mark(&stat));
            if index == 0 {
                self.etag = Some(FileInfo::unlabelled(&stat).etag);
            }
            file.modified =
                records_times.then(|| humantime::format_rfc3339_nanos(modified(&stat)).to_string());
        }
        self.receipt.stored_at = records_times.then(|| Stamp::now().time);
        inodes.append(&mut own);
        Ok(())
    }

    /// Makes the committed change visible. Each folder is looked up again, since the user may have
    /// claimed it while the journal was synced.
    pub(super) fn place(&mut self, tree: &mut Tree<'_>, names: &Names) -> io::Result<()> {
        while self.placed < self.rules.len() {
            let index = self.placed;
            let path = &self.receipt.files[index].path;
            let (folder, name) = path.split();
            match (&self.staging, self.displaced[index]) {
                (Some(staging), old) => {
                    let rename = |dir: &Dir| self.rename(names, staging, dir, name);
                    tree.put_in(folder, old.map(|old| (name, old.size)), rename)?
                }
                // Expiry spares a file that the user has put there since the check.
                (None, old @ Some(_))
                    if matches!(self.rules[index], Rule::Expire(_))
                        && tree.fingerprint(path)? != old => {}
                (None, Some(old)) => tree.remove(path, old.size)?,
                (None, None) => {}
            }
            // Its folder may have been pruned since it was checked, and made again.
            self.made_folders.append(&mut tree.made);
            if let Some(len) = self.prunes_below {
                tree.prune(path, len);
            }
            self.placed += 1;
        }
        self.drop_backups();
        Ok(())
    }

    /// Moves the next file to `name` in `dir`.
    fn rename(&self, names: &Names, staging: &Dir, dir: &Dir, name: &str) -> io::Result<()> {
        let index = self.placed;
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
        let staged = staged_name(&self.receipt.id, index);
        names.keeping(staging, &staged, |moved| match self.displaced[index] {
            Some(_) => staging.rename(moved, dir, name),
            None => staging.rename_new(moved, dir, name),
        })
    }

    /// Removes the staged names, which are kept until the new ones are synced if names are guarded.
    pub(super) fn drop_staged(&self) {
        if let Some(staging) = &self.staging {
            remove_staged(staging, &self.receipt.id, self.staged_files());
        }
    }

    /// A replaced file is kept until the request's last rename, since that one may yet fail.
    fn has_backup(&self, index: usize) -> bool {
        self.displaced[index].is_some() && index + 1 < self.rules.len()
    }

    fn backup_name(&self, index: usize) -> String {
        staged_name(&self.receipt.id, index) + ".old"
    }

    fn drop_backups(&self) {
        let Some(staging) = &self.staging else { return };
        for index in (0..self.displaced.len()).filter(|&index| self.has_backup(index)) {
            let _ = staging.remove(self.backup_name(index));
        }
    }

    /// Takes the placed files back to staging. After each step, recovery could still complete the
    /// request, and after a failure this can be called again.
    pub(super) fn undo(&mut self, tree: &mut Tree<'_>, layout: &Layout) -> io::Result<()> {
        let Some(staging) = &self.staging else {
            return Ok(());
        };
        while let Some(index) = self.placed.checked_sub(1) {
            let (folder, name) = self.receipt.files[index].path.split();
            let (staged, backup) = (
                staged_name(&self.receipt.id, index),
                self.backup_name(index),
            );
            let undone = tree.folder_now(folder).and_then(|dir| {
                let has = |name| Ok::<_, io::Error>(staging.entry(name)? != NameKind::Absent);
                match (has(&staged)?, has(&backup)?) {
                    (false, false) => return layout.names.rename(dir, name, staging, &staged),
                    (true, false) if dir.is_same(name, staging, &staged)? => {
                        return dir.remove(name);
                    }
                    // The replaced file is back already.
                    (true, false) => return Ok(()),
                    (false, true) => dir.link(name, staging, &staged)?,
                    (true, true) => {}
                }
                layout.names.rename(staging, &backup, dir, name)
            });
            match undone {
                Err(error) if is_out_of_hand(&error) => {
                    let id = &self.receipt.id;
                    tracing::warn!(
                        "a file of the failed request {id} cannot be taken back: {error}"
                    );
                    if let Some(kept) = keep_replaced(staging, &staged, layout)? {
                        tracing::warn!("the file that it replaced is now state/{kept}");
                    }
                }
                other => other?,
            }
            self.placed = index;
        }
        Ok(())
    }

    /// Removes what a request that never happened left in staging and in `files/`.
    pub(super) fn discard(&self, tree: &mut Tree<'_>) {
        if self.share.as_ref().is_some_and(Share::give_up) {
            self.drop_staged();
        }
        self.drop_backups();
        tree.remove_empty(&self.made_folders);
    }

    pub(super) fn committed(self) -> Committed {
        if let Some(finishing) = self.finishing {
            finishing.note_stored(&self.receipt);
        }
        Committed {
            replaced: self.is_superseded || self.displaced.iter().any(Option::is_some),
            receipt: self.receipt,
            etag: self.etag,
        }
    }
}
