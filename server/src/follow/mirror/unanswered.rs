//! Requests that got no answer, and the deletions that they could undo.
//!
//! Such a request may still be on its way. Conditions keep it from undoing a later write. But a late
//! write finds its key as empty after a deletion as before, so a deleted path gets a tombstone and is
//! looked at again. And not every store has conditions on deletions, so a new file waits for one.
//!
//! A request outlives the process that sent it. So all this is saved before the cursor passes the
//! events that it came from, if the disk has room. Any event at the head of a backlog may also have
//! had a request under way. Those guesses are many, so one is saved only once its path is deleted.

use std::collections::HashMap;
use std::path::{Path, PathBuf};
use std::time::{Duration, SystemTime};
use std::{fs, io};

use forebay_engine::StorePath;
use forebay_engine::programs::TimeConstant;
use parking_lot::Mutex;
use serde::{Deserialize, Serialize};

use super::metadata::{Standing, Version};
use crate::follow::retry::NextTry;
use crate::follow::s3::{Error, Object};
use crate::follow::state::{if_found, json, write_durably};

/// A signature is good for 15 minutes.
const WRITE_LIFE: Duration = Duration::from_secs(16 * 60);
/// How long a file waits for a deletion of its path that got no answer.
static DELETION_LIFE: TimeConstant = TimeConstant::new("deletion_life", Duration::from_secs(30));
static FIRST_RECHECK: TimeConstant = TimeConstant::new("recheck_pause", Duration::from_secs(2));
const LONGEST_RECHECK: Duration = Duration::from_secs(120);

#[derive(Clone, Copy)]
pub(crate) enum RequestKind {
    Write,
    Deletion,
}

pub(crate) struct Unanswered {
    paths: Mutex<DoubtfulPaths>,
    /// Locked while it is written.
    file: Mutex<PathBuf>,
}

#[derive(Default)]
struct DoubtfulPaths {
    writes: HashMap<StorePath, LastSent>,
    deletions: HashMap<StorePath, LastSent>,
    tombstones: HashMap<StorePath, Tombstone>,
    is_unsaved: bool,
}

/// When the last request for a path was sent that may yet land.
#[derive(Clone, Copy, Serialize, Deserialize)]
#[serde(transparent)]
struct LastSent {
    at: SystemTime,
    #[serde(skip)]
    is_guess: bool,
}

impl LastSent {
    fn age(&self) -> Duration {
        self.at.elapsed().unwrap_or_default()
    }
}

/// A deletion that the bucket may not show.
struct Tombstone {
    version: Version,
    /// `None` if the deletion has been set aside.
    recheck: Option<NextTry>,
}

/// `state/ship-doubts.json`. A deletion that has been set aside has its letter instead.
#[derive(Default, Serialize, Deserialize)]
struct SavedPaths {
    writes: HashMap<StorePath, LastSent>,
    deletions: HashMap<StorePath, LastSent>,
    tombstones: HashMap<StorePath, Version>,
}

impl DoubtfulPaths {
    /// The number of the event that has deleted `path`.
    fn deleted_by(&self, path: &StorePath) -> Option<u64> {
        Some(self.tombstones.get(path)?.version.seq)
    }

    fn remove_tombstone(&mut self, path: &StorePath) {
        self.is_unsaved |= self.tombstones.remove(path).is_some();
    }

    fn to_saved(&self) -> SavedPaths {
        let known = |requests: &HashMap<StorePath, LastSent>| {
            let known = requests.iter().filter(|(_, sent)| !sent.is_guess);
            known.map(|(path, sent)| (path.clone(), *sent)).collect()
        };
        let tombstones = self
            .tombstones
            .iter()
            .filter(|(_, own)| own.recheck.is_some());
        SavedPaths {
            writes: known(&self.writes),
            deletions: known(&self.deletions),
            tombstones: tombstones
                .map(|(path, own)| (path.clone(), own.version.clone()))
                .collect(),
        }
    }
}

impl Unanswered {
    /// Takes up what the last process has saved. Blocks.
    pub(crate) fn open(state: &Path) -> Self {
        let file = state.join("ship-doubts.json");
        let read = fs::read(&file).and_then(|json| Ok(serde_json::from_slice(&json)?));
        let warn = |error: &_| tracing::warn!("ship: cannot read state/ship-doubts.json: {error}");
        let saved: SavedPaths = if_found(read)
            .inspect_err(warn)
            .ok()
            .flatten()
            .unwrap_or_default();
        let recheck = Some(NextTry::after(FIRST_RECHECK.get()));
        let tombstones = saved.tombstones.into_iter();
        let tombstones = tombstones.map(|(path, version)| (path, Tombstone { version, recheck }));
        let paths = Mutex::new(DoubtfulPaths {
            writes: saved.writes,
            deletions: saved.deletions,
            tombstones: tombstones.collect(),
            is_unsaved: false,
        });
        let file = Mutex::new(file);
        Self { paths, file }
    }

    /// Makes any change durable. Blocks.
    pub(crate) fn save(&self) -> io::Result<()> {
        let (file, mut paths) = (self.file.lock(), self.paths.lock());
        if !std::mem::take(&mut paths.is_unsaved) {
            return Ok(());
        }
        let saved = paths.to_saved();
        drop(paths);
        write_durably(&file, &file.with_extension("new"), &json(&saved))
            .inspect_err(|_| self.paths.lock().is_unsaved = true)
    }

    pub(super) fn note_failure(&self, kind: RequestKind, path: &StorePath, error: &Error) {
        if error.may_yet_land() {
            self.note_sent(kind, path, SystemTime::now(), false);
        }
    }

    /// Says that a request which may yet land was sent `at` that time, or that one may have been.
    pub(crate) fn note_sent(
        &self,
        kind: RequestKind,
        path: &StorePath,
        at: SystemTime,
        is_guess: bool,
    ) {
        let paths = &mut *self.paths.lock();
        let requests = match kind {
            RequestKind::Write => &mut paths.writes,
            RequestKind::Deletion => &mut paths.deletions,
        };
        let last = requests
            .entry(path.clone())
            .or_insert(LastSent { at, is_guess });
        (last.at, last.is_guess) = (last.at.max(at), last.is_guess && is_guess);
        paths.is_unsaved |= !is_guess;
    }

    /// Whether a write to a path below `folder` may yet land.
    pub(super) fn has_write_below(&self, folder: &StorePath) -> bool {
        let is_below = |path: &StorePath| path != folder && path.starts_with(folder);
        self.paths.lock().writes.keys().any(is_below)
    }

    /// For how much longer a deletion of `path` may land.
    pub(crate) fn deletion_time_left(&self, path: &StorePath) -> Option<Duration> {
        let age = self.paths.lock().deletions.get(path)?.age();
        DELETION_LIFE.get().checked_sub(age)
    }

    /// Says that the deletion `version` of `path` has been shipped, or else that it was set aside.
    pub(crate) fn note_deletion(&self, path: &StorePath, version: &Version, is_shipped: bool) {
        let paths = &mut *self.paths.lock();
        if paths.deleted_by(path) > Some(version.seq) {
            return;
        }
        match paths.writes.get_mut(path) {
            Some(write) => write.is_guess = false,
            None if is_shipped => return paths.remove_tombstone(path),
            None => {}
        }
        let tombstone = Tombstone {
            version: version.clone(),
            recheck: is_shipped.then(|| NextTry::after(FIRST_RECHECK.get())),
        };
        paths.tombstones.insert(path.clone(), tombstone);
        paths.is_unsaved = true;
    }

    /// Whether `object`, which is at `path`, is one that this node has deleted.
    pub(crate) fn is_deleted(&self, path: &StorePath, object: &Object) -> bool {
        let paths = self.paths.lock();
        let tombstone = paths.tombstones.get(path);
        tombstone.is_some_and(|own| own.version.standing(object) != Standing::Newer)
    }

    /// The deletions to repeat now. It also forgets the requests that can no longer land.
    pub(crate) fn take_due(&self) -> Vec<(StorePath, Version)> {
        let (paths, mut due) = (&mut *self.paths.lock(), Vec::new());
        for (requests, life) in [
            (&mut paths.writes, WRITE_LIFE),
            (&mut paths.deletions, DELETION_LIFE.get()),
        ] {
            for (_, sent) in requests.extract_if(|_, sent| sent.age() >= life) {
                paths.is_unsaved |= !sent.is_guess;
            }
        }
        for (path, tombstone) in &mut paths.tombstones {
            if let Some(recheck) = tombstone.recheck.as_mut().filter(|next| next.is_due()) {
                due.push((path.clone(), tombstone.version.clone()));
                recheck.put_off(LONGEST_RECHECK);
            }
        }
        due
    }

    /// Says that the deletion `version` has just been seen to hold.
    pub(super) fn note_recheck(&self, path: &StorePath, version: &Version) {
        let mut paths = self.paths.lock();
        if paths.deleted_by(path) == Some(version.seq) && !paths.writes.contains_key(path) {
            paths.remove_tombstone(path);
        }
    }

    /// Says that the object at `path` is to stay, whatever was deleted up to the event `version`.
    pub(super) fn end_deletion(&self, path: &StorePath, version: &Version) {
        let mut paths = self.paths.lock();
        if paths.deleted_by(path) <= Some(version.seq) {
            paths.remove_tombstone(path);
        }
    }
}
