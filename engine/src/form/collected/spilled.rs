//! The temporary file of a part that has ended.

use std::{
    fs, io,
    path::{Path, PathBuf},
    sync::{Arc, OnceLock},
};

use tempfile::TempPath;

use crate::form::readers::disk::Disk;
use crate::form::readers::temp_file::Folder;

#[derive(Debug)]
pub(super) struct Spilled {
    temporary: PathBuf,
    moved_to: OnceLock<PathBuf>,
    pub(super) len: u64,
    /// They remove the file, and then perhaps its folder.
    guards: Option<(TempPath, Arc<Folder>)>,
    disk: Disk,
}

impl Spilled {
    pub(super) fn new(file: TempPath, folder: Arc<Folder>, len: u64, disk: Disk) -> Self {
        Self {
            temporary: file.to_path_buf(),
            moved_to: OnceLock::new(),
            len,
            guards: Some((file, folder)),
            disk,
        }
    }

    pub(super) fn path(&self) -> &Path {
        self.moved_to.get().unwrap_or(&self.temporary)
    }

    /// Renames the temporary file. That fails across file systems, and if it has moved already.
    pub(super) fn move_to(&self, path: &Path) -> io::Result<()> {
        let path = std::path::absolute(path)?;
        fs::rename(&self.temporary, &path)?;
        self.moved_to.get_or_init(|| path);
        Ok(())
    }
}

impl Drop for Spilled {
    fn drop(&mut self) {
        self.disk.discard(self.guards.take());
    }
}
