//! Brings `files/` in line with the journal at start.
//!
//! Every step can be repeated, so a crash during recovery only means that it runs again. It
//! always syncs, whatever the server's setting, because it ends by moving the checkpoint.

use std::collections::{HashMap, HashSet};
use std::io::{self, ErrorKind};
use std::os::unix::fs::FileExt;

use super::checkpoint::{self, UnsyncedFolders};
use super::journal::{self, Journal, Line, Position, Reversals, SegmentReader, segment_name};
use super::layout::Layout;
use super::staged::staged_name;
use super::tree::{Found, Tree, is_unreachable};
use super::{EventKind, Receipt, StorePath, StoredFile};
use crate::io::Entry;

pub(super) fn recover(layout: &Layout, notices: &mut Vec<String>) -> io::Result<Journal> {
    let recorded = checkpoint::read(layout)?;
    let (events, end) = read_tail(layout, recorded, notices)?;
    let mut journal = Journal::resume(&layout.journal, end)?;
    let mut reverted = Reversals::default();
    events.iter().for_each(|event| reverted.note(event));
    let standing: Vec<_> = events
        .iter()
        .filter(|event| !reverted.cancel(event))
        .collect();
    let mut replay = Replay::new(layout, &standing)?;
    // First, so that on a full disk there is room for what follows.
    replay.sweep()?;
    replay.delete(notices)?;
    let mut reversals = Vec::new();
    for event in standing
        .iter()
        .filter(|event| event.event == EventKind::Stored)
    {
        match replay.place(event) {
            Err(error) if is_permanent(&error) => {
                replay.set_aside(event)?;
                let id = &event.id;
                notices.push(format!("request {id} cannot be put in place ({error}); it is reverted, and its files are in state/ as unplaced-{id}.*"));
                reversals.push(event.reversal());
            }
            other => other?,
        }
    }
    let mut unsynced = UnsyncedFolders::default();
    events
        .iter()
        .flat_map(|event| &event.files)
        .for_each(|file| unsynced.note(&file.path));
    unsynced.sync(layout, &mut false)?;
    if !reversals.is_empty() {
        layout.state.sync()?;
        journal.append(&layout.journal, reversals.iter_mut(), true)?;
    }
    layout
        .staging
        .names()?
        .iter()
        .try_for_each(|name| remove_stray(layout, name))?;
    if recorded != Some(journal.end()) {
        match checkpoint::write(layout, journal.end(), true) {
            // A full store must still open, so that files can be read and deleted.
            Err(error) if error.kind() == ErrorKind::StorageFull => {}
            other => other?,
        }
    }
    Ok(journal)
}

/// Whether something is in the way that another start would find there too. Any other error
/// stops this start, since reverting an acknowledged upload is worse than being down.
fn is_permanent(error: &io::Error) -> bool {
    use ErrorKind::{
        CrossesDevices, DirectoryNotEmpty, InvalidFilename, InvalidInput, IsADirectory,
        PermissionDenied, TooManyLinks,
    };
    is_unreachable(error)
        || matches!(
            error.kind(),
            CrossesDevices
                | DirectoryNotEmpty
                | InvalidFilename
                | InvalidInput
                | IsADirectory
                | PermissionDenied
                | TooManyLinks
        )
}

/// The events after the checkpoint, with only their paths, and the journal's end.
fn read_tail(
    layout: &Layout,
    checkpoint: Option<Position>,
    notices: &mut Vec<String>,
) -> io::Result<(Vec<Receipt>, Position)> {
    let segments = journal::segments(&layout.journal)?;
    let mut start = Position::start_of(
        segments
            .first()
            .copied()
            .or(checkpoint.map(|at| at.seq))
            .unwrap_or(1),
    );
    // With sync off, a power cut can leave the checkpoint ahead of the journal.
    if let Some(at) = checkpoint
        && matches!(layout.journal.entry(&segment_name(at.segment))?, Entry::File { size } if size >= at.offset)
    {
        start = at;
    }
    let (mut events, mut end) = (Vec::new(), start);
    for &segment in segments.iter().filter(|&&segment| segment >= start.segment) {
        let is_newest = Some(&segment) == segments.last();
        let from = if segment == start.segment {
            start
        } else {
            Position::start_of(segment)
        };
        let mut reader = SegmentReader::open(&layout.journal, from)?;
        end = from;
        while let Some(line) = reader.next()? {
            match line {
                Line::Event(event) => {
                    let files = event
                        .files
                        .into_iter()
                        .map(|file| StoredFile::at(file.path))
                        .collect();
                    events.push(Receipt {
                        fields: None,
                        rejected: None,
                        meta: None,
                        files,
                        ..*event
                    });
                    end = reader.position;
                }
                Line::Damaged if is_newest => break,
                Line::Damaged => notices.push(format!(
                    "journal/{} has a damaged line after event {}",
                    segment_name(segment),
                    end.seq - 1
                )),
            }
        }
        if is_newest {
            truncate_and_sync(layout, from, end, notices)?;
        }
    }
    Ok((events, end))
}

/// Cuts the newest segment at `end`, and makes the lines from `from` on durable.
fn truncate_and_sync(
    layout: &Layout,
    from: Position,
    end: Position,
    notices: &mut Vec<String>,
) -> io::Result<()> {
    let name = segment_name(end.segment);
    let file = layout.journal.open_to_write(&name)?;
    let mut tail = vec![0; (file.as_std().metadata()?.len() - from.offset) as usize];
    if tail.is_empty() {
        return Ok(());
    }
    file.as_std().read_exact_at(&mut tail, from.offset)?;
    let (whole, torn) = tail.split_at((end.offset - from.offset) as usize);
    // A crash can leave whole lines after a hole, but so can damage to lines that were committed.
    if torn.contains(&b'\n') {
        let copy = format!("torn-{}", end.seq);
        layout.state.write_whole(&copy, torn, true)?;
        notices.push(format!(
            "journal/{name} was cut after event {}; what followed is in state/{copy}",
            end.seq - 1
        ));
    }
    if !torn.is_empty() {
        file.truncate(end.offset)?;
    }
    // If the last process saw a sync fail, these lines may be in the cache and marked clean
    // without being on disk. Writing them again is the only way to be sure.
    match file.write_at(whole, from.offset) {
        Err(error) if error.kind() == ErrorKind::StorageFull => {}
        other => other?,
    }
    file.sync()
}

fn remove_stray(layout: &Layout, name: &std::ffi::OsStr) -> io::Result<()> {
    match layout.staging.remove(name) {
        // Not the store's own.
        Err(error) if error.kind() == ErrorKind::IsADirectory => Ok(()),
        other => other,
    }
}

struct Replay<'a> {
    layout: &'a Layout,
    tree: Tree<'a>,
    /// The last event that names each path.
    last: HashMap<&'a StorePath, &'a Receipt>,
    /// Staged files that belong at a path.
    needed: HashSet<String>,
}

impl<'a> Replay<'a> {
    fn new(layout: &'a Layout, events: &[&'a Receipt]) -> io::Result<Self> {
        let last = events
            .iter()
            .flat_map(|&event| event.files.iter().map(move |file| (&file.path, event)))
            .collect();
        let mut replay = Self {
            layout,
            tree: Tree::new(&layout.files),
            last,
            needed: HashSet::new(),
        };
        let staged: HashSet<_> = layout
            .staging
            .names()?
            .into_iter()
            .filter_map(|name| name.into_string().ok())
            .collect();
        let files = events.iter().flat_map(|event| replay.current_files(event));
        replay.needed = files
            .map(|(name, _)| name)
            .filter(|name| staged.contains(name))
            .collect();
        Ok(replay)
    }

    /// The staged name and path of each file of `event` that no later event has superseded.
    fn current_files(&self, event: &'a Receipt) -> Vec<(String, &'a StorePath)> {
        let current = |(_, file): &(usize, &StoredFile)| {
            self.last
                .get(&file.path)
                .is_some_and(|last| last.seq == event.seq)
        };
        event
            .files
            .iter()
            .enumerate()
            .filter(current)
            .map(|(index, file)| (staged_name(&event.id, index), &file.path))
            .collect()
    }

    /// Removes the staged files that no committed request needs. Replaced files stay until their
    /// requests are known to stand.
    fn sweep(&self) -> io::Result<()> {
        let is_needed = |name: &str| self.needed.contains(name) || name.ends_with(".old");
        let names = self.layout.staging.names()?;
        names
            .iter()
            .filter(|name| !name.to_str().is_some_and(is_needed))
            .try_for_each(|name| remove_stray(self.layout, name))
    }

    /// Before any file is placed, since a deleted file's name may have become a folder's.
    fn delete(&mut self, notices: &mut Vec<String>) -> io::Result<()> {
        for (path, _) in self
            .last
            .iter()
            .filter(|(_, event)| event.event == EventKind::Deleted)
        {
            let (folder, name) = path.split();
            let removed = self.tree.inspect(path).and_then(|found| match found {
                Found::At(Entry::File { .. }) => self.tree.folder(folder)?.remove(name),
                _ => Ok(()),
            });
            match removed {
                Err(error) if is_permanent(&error) => notices.push(format!(
                    "the deleted file {path:?} cannot be removed: {error}"
                )),
                other => other?,
            }
        }
        Ok(())
    }

    /// A file that is not in staging is in place already, or has been moved on by the user.
    fn place(&mut self, event: &'a Receipt) -> io::Result<()> {
        for (staged, path) in self.current_files(event) {
            if self.needed.contains(&staged) {
                let (folder, name) = path.split();
                let (staging, dir) = (&self.layout.staging, self.tree.make_folder(folder)?);
                // Another of the request's files may yet prove to have no place.
                if event.files.len() > 1 && matches!(dir.entry(name)?, Entry::File { .. }) {
                    match dir.link(name, staging, &format!("{staged}.old")) {
                        Err(error) if error.kind() == ErrorKind::AlreadyExists => {}
                        Err(error) if is_permanent(&error) => {}
                        other => other?,
                    }
                }
                staging.rename(&staged, dir, name)?;
            }
        }
        Ok(())
    }

    /// Takes all of a request out of `files/`. It may have been acknowledged, so its bytes are kept.
    /// Staged files are linked, not moved, so that a repeat of recovery comes to the same verdict.
    fn set_aside(&mut self, event: &'a Receipt) -> io::Result<()> {
        let Layout { staging, state, .. } = self.layout;
        for (staged, path) in self.current_files(event) {
            let (kept, backup) = (format!("unplaced-{staged}"), format!("{staged}.old"));
            let (folder, name) = path.split();
            if state.entry(&kept)? == Entry::Absent {
                if staging.entry(&staged)? != Entry::Absent {
                    staging.link(&staged, state, &kept)?;
                    continue;
                }
                if let Found::At(Entry::File { .. }) = self.tree.inspect(path)? {
                    self.tree.folder(folder)?.rename(name, state, &kept)?;
                }
            }
            if staging.entry(&backup)? != Entry::Absent
                && self.tree.inspect(path)? == Found::At(Entry::Absent)
            {
                staging.rename(&backup, self.tree.make_folder(folder)?, name)?;
            }
        }
        Ok(())
    }
}
