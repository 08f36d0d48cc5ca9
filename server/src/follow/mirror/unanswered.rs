//! The paths for which the bucket may not be as this node left it.
//!
//! A request that got no answer may still be on its way. Conditions keep it from undoing a later
//! write, but a late write finds its key as empty after a deletion as before, and not every store
//! has conditions on deletions.
//!
//! Such a request outlives the process that sent it. So the doubts are saved before the cursor
//! passes the events that raised them, if the disk has room. Those of a backlog are many and only
//! guessed, so one is saved only once its path has been deleted.

use std::collections::HashMap;
use std::fs::{self, File};
use std::io::{self, ErrorKind, Write};
use std::path::{Path, PathBuf};
use std::time::{Duration, Instant, SystemTime};

use forebay_engine::{StorePath, TimeConstant};
use parking_lot::Mutex;
use serde::{Deserialize, Serialize};

use super::metadata::{Standing, Version};
use crate::follow::s3::Object;
use crate::follow::subscription::json;

/// A signature is good for 15 minutes.
const WRITE_LIFE: Duration = Duration::from_secs(16 * 60);
/// How long a file waits for a deletion of its path that got no answer.
static DELETION_LIFE: TimeConstant = TimeConstant::new("deletion_life", Duration::from_secs(30));
static FIRST_RECHECK: TimeConstant = TimeConstant::new("recheck_pause", Duration::from_secs(2));
const LONGEST_RECHECK: Duration = Duration::from_secs(120);

pub(crate) struct Doubts {
    state: Mutex<State>,
    /// Locked while it is written.
    file: Mutex<PathBuf>,
}

#[derive(Default)]
struct State {
    /// When the last request that may yet land was sent.
    writes: HashMap<StorePath, SystemTime>,
    deletions: HashMap<StorePath, SystemTime>,
    /// The paths that the last process may have been writing or deleting, and when this one began.
    inherited_writes: HashMap<StorePath, SystemTime>,
    inherited_deletions: HashMap<StorePath, SystemTime>,
    /// Deletions that the bucket may not show, by their path.
    tombstones: HashMap<StorePath, Tombstone>,
    is_unsaved: bool,
}

struct Tombstone {
    version: Version,
    /// When to look next, and the pause after that. `None` if the deletion has been set aside.
    recheck: Option<(Instant, Duration)>,
}

/// `state/ship-doubts.json`. A deletion that has been set aside has its letter instead.
#[derive(Default, Serialize, Deserialize)]
struct Saved {
    writes: HashMap<StorePath, SystemTime>,
    deletions: HashMap<StorePath, SystemTime>,
    tombstones: HashMap<StorePath, Version>,
}

fn age(time: &SystemTime) -> Duration {
    time.elapsed().unwrap_or_default()
}

impl State {
    fn remove_tombstone(&mut self, path: &StorePath) {
        self.is_unsaved |= self.tombstones.remove(path).is_some();
    }

    fn to_saved(&self) -> Saved {
        let rechecked = self
            .tombstones
            .iter()
            .filter(|(_, own)| own.recheck.is_some());
        Saved {
            writes: self.writes.clone(),
            deletions: self.deletions.clone(),
            tombstones: rechecked
                .map(|(path, own)| (path.clone(), own.version.clone()))
                .collect(),
        }
    }
}

impl Doubts {
    /// Takes up the doubts of the last process. Blocks.
    pub(crate) fn open(state: &Path) -> Self {
        let file = state.join("ship-doubts.json");
        let read = fs::read(&file).and_then(|json| Ok(serde_json::from_slice(&json)?));
        let saved: Saved = read.unwrap_or_else(|error| {
            if error.kind() != ErrorKind::NotFound {
                tracing::warn!("ship: cannot read state/ship-doubts.json: {error}");
            }
            Saved::default()
        });
        let recheck = Some((Instant::now(), FIRST_RECHECK.get()));
        let tombstones = saved.tombstones.into_iter();
        let tombstones = tombstones.map(|(path, version)| (path, Tombstone { version, recheck }));
        let state = State {
            writes: saved.writes,
            deletions: saved.deletions,
            tombstones: tombstones.collect(),
            ..State::default()
        };
        Self {
            state: Mutex::new(state),
            file: Mutex::new(file),
        }
    }

    /// Makes any change durable. Blocks.
    pub(crate) fn save(&self) -> io::Result<()> {
        let (file, mut state) = (self.file.lock(), self.state.lock());
        if !std::mem::take(&mut state.is_unsaved) {
            return Ok(());
        }
        let saved = state.to_saved();
        drop(state);
        let write = || {
            let draft = file.with_extension("new");
            let mut open = File::create(&draft)?;
            open.write_all(&json(&saved))?;
            open.sync_all()?;
            fs::rename(draft, &*file)?;
            File::open(file.with_file_name("."))?.sync_all()
        };
        write().inspect_err(|_| self.state.lock().is_unsaved = true)
    }

    pub(crate) fn note_write(&self, path: &StorePath, at: SystemTime) {
        let mut state = self.state.lock();
        state.writes.insert(path.clone(), at);
        state.is_unsaved = true;
    }

    pub(crate) fn note_deletion(&self, path: &StorePath, at: SystemTime) {
        let mut state = self.state.lock();
        state.deletions.insert(path.clone(), at);
        state.is_unsaved = true;
    }

    pub(crate) fn inherit(&self, path: &StorePath, is_deletion: bool, started: SystemTime) {
        let state = &mut *self.state.lock();
        let paths = match is_deletion {
            true => &mut state.inherited_deletions,
            false => &mut state.inherited_writes,
        };
        paths.insert(path.clone(), started);
    }

    /// Whether a write to a path below `folder` may yet land.
    pub(crate) fn fears_write_below(&self, folder: &StorePath) -> bool {
        let state = self.state.lock();
        state
            .writes
            .keys()
            .chain(state.inherited_writes.keys())
            .any(|path| path != folder && path.starts_with(folder))
    }

    /// How much longer a deletion of `path` is feared.
    pub(crate) fn deletion_feared_for(&self, path: &StorePath) -> Option<Duration> {
        let state = self.state.lock();
        let age = age(state
            .deletions
            .get(path)
            .max(state.inherited_deletions.get(path))?);
        DELETION_LIFE.get().checked_sub(age)
    }

    /// Says that `path` has been deleted from the bucket, or else that this was set aside.
    pub(crate) fn note_outcome(&self, path: &StorePath, version: &Version, is_deleted: bool) {
        let mut state = self.state.lock();
        if state
            .tombstones
            .get(path)
            .is_some_and(|own| own.version.seq > version.seq)
        {
            return;
        }
        if let Some(started) = state.inherited_writes.remove(path) {
            let sent = state.writes.entry(path.clone()).or_insert(started);
            *sent = started.max(*sent);
        }
        if is_deleted && !state.writes.contains_key(path) {
            return state.remove_tombstone(path);
        }
        let tombstone = Tombstone {
            version: version.clone(),
            recheck: is_deleted
                .then(|| (Instant::now() + FIRST_RECHECK.get(), FIRST_RECHECK.get())),
        };
        state.tombstones.insert(path.clone(), tombstone);
        state.is_unsaved = true;
    }

    /// Whether `object`, which is at `path`, is one that this node has deleted.
    pub(crate) fn is_deleted(&self, path: &StorePath, object: &Object) -> bool {
        let state = self.state.lock();
        let tombstone = state.tombstones.get(path);
        tombstone.is_some_and(|own| own.version.standing(object) != Standing::Newer)
    }

    /// The deletions to repeat now. It also forgets what can no longer happen.
    pub(crate) fn take_due(&self) -> Vec<(StorePath, Version)> {
        let (state, now, mut due) = (&mut *self.state.lock(), Instant::now(), Vec::new());
        let before = state.writes.len() + state.deletions.len();
        for writes in [&mut state.writes, &mut state.inherited_writes] {
            writes.retain(|_, sent| age(sent) < WRITE_LIFE);
        }
        for deletions in [&mut state.deletions, &mut state.inherited_deletions] {
            deletions.retain(|_, sent| age(sent) < DELETION_LIFE.get());
        }
        state.is_unsaved |= state.writes.len() + state.deletions.len() < before;
        for (path, tombstone) in &mut state.tombstones {
            if let Some((next, pause)) = tombstone.recheck.as_mut().filter(|(next, _)| *next <= now)
            {
                due.push((path.clone(), tombstone.version.clone()));
                (*next, *pause) = (now + *pause, LONGEST_RECHECK.min(*pause * 2));
            }
        }
        due
    }

    /// Says that the deletion `version` has just been seen to hold.
    pub(crate) fn note_recheck(&self, path: &StorePath, version: &Version) {
        let mut state = self.state.lock();
        let is_own = state
            .tombstones
            .get(path)
            .is_some_and(|own| own.version.seq == version.seq);
        if is_own && !state.writes.contains_key(path) {
            state.remove_tombstone(path);
        }
    }

    /// Says that the object at `path` is to stay, whatever was deleted up to the event `version`.
    pub(crate) fn end_deletion(&self, path: &StorePath, version: &Version) {
        let mut state = self.state.lock();
        if state
            .tombstones
            .get(path)
            .is_some_and(|own| own.version.seq <= version.seq)
        {
            state.remove_tombstone(path);
        }
    }
}
