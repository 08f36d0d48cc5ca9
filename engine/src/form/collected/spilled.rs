//! The temporary file of a part that has ended.

use std::{
    fs, io,
    path::{Path, PathBuf},
    sync::OnceLock,
};

use tempfile::TempPath;

use crate::form::readers::disk::Disk;
use crate::form::readers::temp_file::Home;

#[derive(Debug)]
pub(super) struct Spilled {
    temporary: PathBuf,
    moved_to: OnceLock<PathBuf>,
    pub(super) len: u64,
    /// Dropping these removes the file, and its folder with the form's last file.
    guards: Option<(TempPath, Home)>,
    disk: Disk,
}

impl Spilled {
    pub(super) fn new(guards: (TempPath, Home), len: u64, disk: Disk) -> Self {
        Self {
            temporary: guards.0.to_path_buf(),
            moved_to: OnceLock::new(),
            len,
            guards: Some(guards),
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
