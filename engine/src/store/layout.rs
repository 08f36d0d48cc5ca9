//! The store's folders, its format number, its lock and its node's id.

use std::io;
use std::path::Path;
use std::sync::Arc;

use super::StoreError;
use crate::io::{Dir, Entry, Seam, lacks_journal};

const FORMAT_FILE: &str = "FORMAT";
const FORMAT: &str = "1";
const NODE_FILE: &str = "node";
const NODE_LEN: usize = 8;

pub(super) struct Layout {
    /// Holds the lock.
    _root: Dir,
    pub(super) files: Dir,
    pub(super) journal: Dir,
    pub(super) state: Dir,
    pub(super) staging: Arc<Dir>,
    pub(super) resumable: Arc<Dir>,
    pub(super) node: String,
    pub(super) lacks_journal: bool,
}

impl Layout {
    /// Locks the store in `path`, and makes whatever part of it is missing.
    pub(super) fn create(path: &Path, seam: Seam) -> Result<Self, StoreError> {
        let failed = |source| StoreError::io(path, "open", source);
        make_durable_folder(path).map_err(failed)?;
        let root = Dir::open(path, seam).map_err(failed)?;
        if !root.try_lock().map_err(failed)? {
            return Err(StoreError::InUse {
                dir: path.to_owned(),
            });
        }
        if !has_known_format(&root, path)? {
            // Recovery empties staging/, which in some other program's folder would be a disaster.
            if root.entry("staging").map_err(failed)? != Entry::Absent
                && !root
                    .area("staging")
                    .and_then(|dir| dir.names())
                    .map_err(failed)?
                    .is_empty()
            {
                let reason = "it has no FORMAT file, but a staging folder with something in it";
                return Err(StoreError::NotAStore {
                    dir: path.to_owned(),
                    reason,
                });
            }
            root.write_whole(FORMAT_FILE, format!("{FORMAT}\n").as_bytes(), true)
                .map_err(failed)?;
        }
        // Injected faults are counted in steps, which must not depend on the disk under the test.
        Self::fill(root, !cfg!(test) && lacks_journal(path)).map_err(failed)
    }

    fn fill(root: Dir, lacks_journal: bool) -> io::Result<Self> {
        let (files, journal, state) = (
            root.area("files")?,
            root.area("journal")?,
            root.area("state")?,
        );
        let staging = Arc::new(root.area("staging")?);
        let resumable = Arc::new(root.area("resumable")?);
        root.sync()?;
        let node = node_id(&state)?;
        Ok(Self {
            _root: root,
            files,
            journal,
            state,
            staging,
            resumable,
            node,
            lacks_journal,
        })
    }
}

/// False if there is no `FORMAT` file.
pub(super) fn has_known_format(root: &Dir, path: &Path) -> Result<bool, StoreError> {
    match root
        .read(FORMAT_FILE)
        .map_err(|source| StoreError::io(path, "open", source))?
    {
        None => Ok(false),
        Some(found) if found.trim_ascii() == FORMAT.as_bytes() => Ok(true),
        Some(found) => {
            let found = String::from_utf8_lossy(found.trim_ascii())
                .chars()
                .take(40)
                .collect();
            Err(StoreError::UnknownFormat {
                dir: path.to_owned(),
                found,
            })
        }
    }
}

/// A new store's own name has to survive a power cut, or nothing in it does.
fn make_durable_folder(path: &Path) -> io::Result<()> {
    if path.is_dir() {
        return Ok(());
    }
    let parent = path
        .parent()
        .filter(|parent| !parent.as_os_str().is_empty())
        .unwrap_or(Path::new("."));
    if !parent.exists() {
        make_durable_folder(parent)?;
    }
    std::fs::create_dir_all(path)?;
    Dir::open(parent, Seam::default())?.sync()
}

fn node_id(state: &Dir) -> io::Result<String> {
    let Some(contents) = state.read(NODE_FILE)? else {
        // A ULID ends in random characters.
        let random = ulid::Ulid::generate().to_string().to_lowercase();
        let node = &random[random.len() - NODE_LEN..];
        state.write_whole(NODE_FILE, format!("{node}\n").as_bytes(), true)?;
        return Ok(node.to_owned());
    };
    let node = contents.trim_ascii();
    if node.is_empty() || node.len() > 32 || !node.iter().all(u8::is_ascii_alphanumeric) {
        return Err(io::Error::other(
            "state/node must hold 1 to 32 letters and digits",
        ));
    }
    Ok(String::from_utf8_lossy(node).into_owned())
}
