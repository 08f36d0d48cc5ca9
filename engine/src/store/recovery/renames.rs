//! Puts the staged files of committed requests in place, and clears the others away.

use std::collections::{HashMap, HashSet};
use std::ffi::OsStr;
use std::io::{self, ErrorKind};
use std::sync::Arc;

use super::obstacle::is_permanent;
use super::tail::{Evidence, Tail, Times};
use crate::io::{Dir, Identity, NameKind};
use crate::store::durability::names::FOLDER_DRAFT;
use crate::store::journal::checkpoint::UnsyncedFolders;
use crate::store::layout::Layout;
use crate::store::path::tree::{Found, Tree, is_out_of_hand};
use crate::store::staged::{keep_replaced, staged_name};
use crate::store::{EventKind, Receipt, StorePath, StoredFile};

pub(super) struct Renames<'a> {
    layout: &'a Layout,
    tail: &'a Tail<'a>,
    staging: Arc<Dir>,
    tree: Tree<'a>,
    staged: HashSet<String>,
    /// The requests that have a file in `staging/`.
    requests: Vec<Receipt>,
    /// The last event that names each of their paths.
    last: HashMap<StorePath, u64>,
}

impl<'a> Renames<'a> {
    pub(super) fn plan(layout: &'a Layout, tail: &'a Tail<'a>) -> io::Result<Self> {
        let staging = layout.staging.add(|dir| Ok(Arc::clone(dir)))?;
        let names = staging.names()?.into_iter();
        let staged: HashSet<_> = names.filter_map(|name| name.into_string().ok()).collect();
        let (mut requests, mut last) = (Vec::new(), HashMap::new());
        let note = |event: Receipt| {
            let is_staged = |index| staged.contains(&staged_name(&event.id, index));
            let is_open = event.event == EventKind::Stored && (0..event.files.len()).any(is_staged);
            for file in &event.files {
                if is_open || last.contains_key(&file.path) {
                    last.insert(file.path.clone(), event.seq);
                }
            }
            requests.extend(is_open.then(|| without_text(event)));
            Ok(())
        };
        if !staged.is_empty() {
            tail.each(note)?;
        }
        Ok(Self {
            layout,
            tail,
            staging,
            tree: Tree::changing(&layout.files, &layout.names),
            staged,
            requests,
            last,
        })
    }

    /// Each file of `event` that no later event has superseded, with its staged name.
    fn current_files<'e>(&self, event: &'e Receipt) -> Vec<(String, &'e StoredFile)> {
        let files = event.files.iter().enumerate();
        files
            .filter(|(_, file)| self.last.get(&file.path) == Some(&event.seq))
            .map(|(index, file)| (staged_name(&event.id, index), file))
            .collect()
    }

    /// Clears away the staged files that no line names. Where lines may be missing they are kept,
    /// since one may have been acknowledged. Replaced files stay until their requests are known to stand.
    pub(super) fn sweep(&self, notices: &mut Vec<String>) -> io::Result<()> {
        let named: HashSet<_> = self.requests.iter().map(|event| &*event.id).collect();
        let is_named = |name: &str| {
            name.split_once('.')
                .is_some_and(|(id, _)| named.contains(id))
        };
        let mut kept = 0;
        for name in self.staged.iter().filter(|name| !is_named(name)) {
            let is_file =
                || Ok::<_, io::Error>(matches!(self.staging.entry(name)?, NameKind::File { .. }));
            if !self.tail.may_lack_lines || name == "probe" || !is_file()? {
                remove_stray(&self.staging, name.as_ref())?;
                continue;
            }
            (self.layout).move_to_state(&self.staging, name, &format!("unplaced-{name}"))?;
            kept += 1;
        }
        if kept > 0 {
            self.layout.state.sync()?;
            notices.push(format!(
                "{kept} staged files have no line, but lines may be missing from the journal; \
                 they are in state/ as unplaced-*, and need not be whole"
            ));
        }
        Ok(())
    }

    /// Gives the events that revert the requests which cannot be placed.
    pub(super) fn repeat(&mut self, notices: &mut Vec<String>) -> io::Result<Vec<Receipt>> {
        if self.layout.names.can_tear() {
            self.forget_arrived()?;
        }
        let mut reversals = Vec::new();
        for event in std::mem::take(&mut self.requests) {
            match self.place(&event, notices) {
                Err(error) if is_permanent(&error) => {
                    self.set_aside(&event)?;
                    let id = &event.id;
                    notices.push(format!("request {id} cannot be put in place ({error}); it is reverted, and its files are in state/ as unplaced-{id}.*"));
                    reversals.push(event.reversal());
                }
                other => other?,
            }
        }
        self.tree.changes.sync()?;
        Ok(reversals)
    }

    /// Where names can tear, a file keeps its staged name for a while after it has got its path. One
    /// that has a name outside the store's private folders has arrived, wherever the user has moved it.
    fn forget_arrived(&mut self) -> io::Result<()> {
        let (mut linked, mut folders) = (Vec::new(), UnsyncedFolders::default());
        for (staged, file) in self.requests.iter().flat_map(|own| self.current_files(own)) {
            if let Some(stat) = self.staging.stat(&staged)?.filter(|stat| stat.st_nlink > 1) {
                linked.push((staged, stat));
                folders.note(&file.path);
            }
        }
        if linked.is_empty() {
            return Ok(());
        }
        let mut private = HashMap::<_, u64>::new();
        for area in [
            &self.layout.staging,
            &self.layout.resumable,
            &self.layout.state,
        ] {
            let Some(dir) = area.find()? else { continue };
            let names = dir.names()?.into_iter().flat_map(|name| name.into_string());
            for name in names.filter(|name| !name.ends_with(".json")) {
                if let Some(stat) = dir.stat(&name)? {
                    *private.entry(Identity::from(&stat)).or_default() += 1;
                }
            }
        }
        // After a kill, the new names may be in the cache alone.
        folders.sync(self.layout, &mut false)?;
        for (staged, stat) in linked {
            if private
                .get(&Identity::from(&stat))
                .is_none_or(|&count| count < stat.st_nlink as _)
            {
                self.staging.remove(&staged)?;
                self.staged.remove(&staged);
            }
        }
        Ok(())
    }

    /// A file that is not in staging is in place already, or has been moved on by the user.
    fn place(&mut self, event: &Receipt, notices: &mut Vec<String>) -> io::Result<()> {
        let mut files = self.current_files(event);
        files.retain(|(staged, _)| self.staged.contains(staged));
        let (staging, layout) = (&self.staging, self.layout);
        for (staged, file) in &files {
            let size = file.size();
            // A copy of a running store can have the start of a file, and then its line.
            if file.size.is_some() && staging.entry(staged)? != (NameKind::File { size }) {
                let detail = format!("it does not have the {size} bytes that its line says");
                return Err(staging.locate(staged, io::Error::new(ErrorKind::InvalidData, detail)));
            }
        }
        let latest = self.tail.latest_times(&event.received_at).modified;
        for (staged, file) in &files {
            let (folder, name) = file.path.split();
            self.tree.add_to(folder, |dir| {
                let (NameKind::File { .. }, Some(old)) = (dir.entry(name)?, dir.stat(name)?) else {
                    return layout.names.rename(staging, staged, dir, name);
                };
                // Another of the request's files may yet prove to have no place.
                if event.files.len() > 1 {
                    match dir.link(name, staging, &format!("{staged}.old")) {
                        Err(error) if error.kind() == ErrorKind::AlreadyExists => {}
                        Err(error) if is_permanent(&error) => {}
                        other => other?,
                    }
                }
                if self.tail.evidence == Evidence::Doubtful || Times::from(&old).modified > latest {
                    let (kept, path) = (format!("displaced-{staged}"), &file.path);
                    layout.move_to_state(dir, name, &kept)?;
                    layout.state.sync()?;
                    notices.push(format!(
                        "the file at {path:?} may not be the one that event {} replaced; it is now state/{kept}",
                        event.seq
                    ));
                }
                layout.names.rename(staging, staged, dir, name)
            })?;
        }
        Ok(())
    }

    /// Takes all of a request out of `files/`. It may have been acknowledged, so its bytes are kept.
    /// Staged files are linked, not moved, so that a repeat of recovery comes to the same verdict.
    fn set_aside(&mut self, event: &Receipt) -> io::Result<()> {
        let state = self.layout.state.make()?;
        for (staged, file) in self.current_files(event) {
            let kept = format!("unplaced-{staged}");
            let is_kept = state.entry(&kept)? != NameKind::Absent;
            if !is_kept && self.staging.entry(&staged)? != NameKind::Absent {
                self.staging.link(&staged, &state, &kept)?;
                self.restore(&staged, &file.path)?;
                continue;
            }
            let (folder, name) = file.path.split();
            let taken = self.tree.inspect(&file.path).and_then(|found| {
                let dir = self.tree.folder(folder)?;
                match found {
                    Found::File(_) if !is_kept || dir.is_same(name, &state, &kept)? => {
                        self.layout.names.rename(dir, name, &state, &kept)
                    }
                    _ => Ok(()),
                }
            });
            match taken {
                Err(error) if is_out_of_hand(&error) => {}
                other => other?,
            }
            self.restore(&staged, &file.path)?;
        }
        Ok(())
    }

    /// Puts back the file that `staged` replaced, if its path is free.
    fn restore(&mut self, staged: &str, path: &StorePath) -> io::Result<()> {
        let (backup, (folder, name)) = (format!("{staged}.old"), path.split());
        if self.staging.entry(&backup)? == NameKind::Absent {
            return Ok(());
        }
        let restored = self.tree.inspect(path).and_then(|found| match found {
            Found::Absent => {
                let rename =
                    |dir: &Dir| self.layout.names.rename(&self.staging, &backup, dir, name);
                self.tree.add_to(folder, rename)
            }
            _ => Ok(()),
        });
        match restored {
            Err(error) if is_out_of_hand(&error) => {
                keep_replaced(&self.staging, staged, self.layout).map(drop)
            }
            other => other,
        }
    }
}

/// The event with only its files' paths and sizes.
fn without_text(event: Receipt) -> Receipt {
    let bare = |file: StoredFile| StoredFile {
        size: file.size,
        ..StoredFile::at(file.path)
    };
    Receipt {
        fields: None,
        rejected: None,
        meta: None,
        files: event.files.into_iter().map(bare).collect(),
        ..event
    }
}

pub(super) fn empty_staging(layout: &Layout) -> io::Result<()> {
    let Some(staging) = layout.staging.find()? else {
        return Ok(());
    };
    let names = staging.names()?;
    names
        .iter()
        .try_for_each(|name| remove_stray(&staging, name))
}

fn remove_stray(staging: &Dir, name: &OsStr) -> io::Result<()> {
    match staging.remove(name) {
        // Any other is not the store's own, and neither is what one holds.
        Err(error) if error.kind() == ErrorKind::IsADirectory => {
            let draft = name.to_str().filter(|name| name.ends_with(FOLDER_DRAFT));
            let _ = draft.map(|name| staging.remove_folder(name));
            Ok(())
        }
        other => other,
    }
}
