//! The place in the journal before which every rename, and the record of every resumable upload
//! that a line has finished, is known to be on disk.
//!
//! Recovery replays from there, so the time that it takes does not grow with the store's age.

use std::collections::HashSet;
use std::io;

use serde::{Deserialize, Serialize};

use super::segments::Position;
use crate::store::StorePath;
use crate::store::layout::Layout;
use crate::store::path::tree::Tree;

const FILE: &str = "checkpoint";

/// Beyond this many folders, the whole file system is synced, and memory stays bounded.
const MAX_FOLDERS: usize = 8192;

#[derive(Serialize, Deserialize)]
struct Checkpoint {
    #[serde(flatten)]
    position: Position,
    /// Whether it also covers the records of resumable uploads.
    #[serde(default)]
    uploads: bool,
}

fn read_file(layout: &Layout) -> io::Result<Option<Checkpoint>> {
    let json = layout.state.read(FILE)?;
    Ok(json.and_then(|json| serde_json::from_slice(&json).ok()))
}

/// `None` if it is missing or unreadable.
pub(crate) fn read(layout: &Layout) -> io::Result<Option<Position>> {
    Ok(read_file(layout)?.map(|checkpoint| checkpoint.position))
}

/// False for a store whose lines may not name their resumable uploads.
pub(crate) fn names_uploads(layout: &Layout) -> io::Result<bool> {
    Ok(read_file(layout)?.is_some_and(|checkpoint| checkpoint.uploads))
}

pub(crate) fn write(layout: &Layout, position: Position, sync: bool) -> io::Result<()> {
    let uploads = true;
    let line = serde_json::to_string(&Checkpoint { position, uploads })? + "\n";
    (layout.names).write_whole(&layout.state, FILE, line.as_bytes(), sync)
}

/// The folders in `files/` that may have changed since they were last synced.
#[derive(Default)]
pub(crate) struct UnsyncedFolders(HashSet<String>);

impl UnsyncedFolders {
    /// Notes the folder of `path`, and those above it, which it may be new in.
    pub(crate) fn note(&mut self, path: &StorePath) {
        if self.0.len() <= MAX_FOLDERS && !self.0.contains(path.split().0) {
            self.0
                .extend(path.ancestors().chain([""]).map(str::to_owned));
        }
    }

    pub(crate) fn add(&mut self, other: Self) {
        if self.0.len() <= MAX_FOLDERS {
            self.0.extend(other.0);
        }
    }

    pub(crate) fn len(&self) -> usize {
        self.0.len()
    }

    pub(crate) fn clear(&mut self) {
        self.0.clear();
    }

    /// Syncs the folders and staging. Where a sync itself fails, `lost` is set.
    pub(crate) fn sync(&mut self, layout: &Layout, lost: &mut bool) -> io::Result<()> {
        let mut tree = Tree::new(&layout.files);
        match self.0.len() > MAX_FOLDERS {
            true => tree.sync_all(&layout.root, lost)?,
            false => tree.sync(self.0.iter().map(String::as_str), &layout.root, lost)?,
        }
        if let Some(staging) = layout.staging.find()? {
            staging.sync().inspect_err(|_| *lost = true)?;
        }
        self.clear();
        Ok(())
    }
}
