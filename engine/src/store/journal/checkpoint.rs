//! The place in the journal before which every rename is known to be on disk.
//!
//! Recovery replays from there, so the time that it takes does not grow with the store's age.

use std::collections::HashSet;
use std::io;

use super::segments::Position;
use crate::store::StorePath;
use crate::store::layout::Layout;
use crate::store::path::tree::Tree;

const FILE: &str = "checkpoint";

/// Beyond this many folders, the whole file system is synced, and memory stays bounded.
const MAX_FOLDERS: usize = 8192;

/// `None` if it is missing or unreadable.
pub(crate) fn read(layout: &Layout) -> io::Result<Option<Position>> {
    Ok(layout
        .state
        .read(FILE)?
        .and_then(|json| serde_json::from_slice(&json).ok()))
}

pub(crate) fn write(layout: &Layout, position: Position, sync: bool) -> io::Result<()> {
    layout.state.write_whole(
        FILE,
        &[serde_json::to_vec(&position)?, b"\n".into()].concat(),
        sync,
    )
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
