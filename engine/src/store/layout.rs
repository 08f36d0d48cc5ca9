//! The store's folders, its format number, its lock and its node's id.

use std::io::{self, ErrorKind};
use std::os::fd::OwnedFd;
use std::path::{Path, PathBuf};
use std::sync::Arc;

use parking_lot::Mutex;
use rustix::fs::{AtFlags, Mode, OFlags};
use rustix::io::Errno;

use super::StoreError;
use super::durability::names::Names;
use crate::io::{Area, Dir, File, Identity, Log, NameKind, Privacy, Seam, try_lock};

const FORMAT_FILE: &str = "FORMAT";
const FORMAT: &str = "1";
const LOCK_FILE: &str = "LOCK";
const NODE_FILE: &str = "node";
const NODE_LEN: usize = 8;

pub(super) struct Layout {
    /// Both are locked. A lock on a folder cannot be removed, and one on a file reaches other mounts.
    pub(super) root: Arc<Dir>,
    lock: Mutex<File>,
    address: Address,
    pub(super) files: Arc<Area>,
    pub(super) journal: Arc<Area>,
    pub(super) state: Arc<Area>,
    pub(super) staging: Arc<Area>,
    pub(super) resumable: Arc<Area>,
    pub(super) names: Arc<Names>,
    pub(super) node: String,
}

/// The path that the store was opened by, kept so that a later `chdir` or `chroot` cannot change it.
struct Address {
    start: OwnedFd,
    path: PathBuf,
}

impl Address {
    fn of(path: &Path) -> io::Result<Self> {
        let (start, path) = path
            .strip_prefix("/")
            .map_or((".", path), |rest| ("/", rest));
        Ok(Self {
            start: rustix::fs::open(start, OFlags::PATH | OFlags::CLOEXEC, Mode::empty())?,
            path: Path::new(".").join(path),
        })
    }
}

impl Layout {
    /// Locks the store in `path`, and makes whatever part of it is missing.
    pub(super) fn create(path: &Path, sync: bool, seam: &Seam) -> Result<Self, StoreError> {
        let failed = |source| StoreError::io(path, "open", source);
        make_durable_folder(path).map_err(failed)?;
        let root = Arc::new(Dir::open(path, seam.clone()).map_err(failed)?);
        let in_use = || StoreError::InUse {
            dir: path.to_owned(),
        };
        if !try_lock(&root).map_err(failed)? {
            return Err(in_use());
        }
        if !has_known_format(&root, path)? {
            // Recovery empties staging/, which in some other program's folder would be a disaster.
            let staged = Area::new(&root, "staging").names().map_err(failed)?;
            if !staged.is_empty() {
                let reason = "it has no FORMAT file, but a staging folder with something in it";
                return Err(StoreError::NotAStore {
                    dir: path.to_owned(),
                    reason,
                });
            }
            write_format(&root).map_err(failed)?;
        }
        let lock = match lock_file(&root) {
            Err(error) if error.kind() == ErrorKind::WouldBlock => return Err(in_use()),
            other => other.map_err(failed)?,
        };
        Self::fill(root, lock, path, sync, seam).map_err(failed)
    }

    fn fill(root: Arc<Dir>, lock: File, path: &Path, sync: bool, seam: &Seam) -> io::Result<Self> {
        let resumable = Area::private(&root, "resumable", Privacy::Owner);
        let [journal, state] =
            ["journal", "state"].map(|name| Area::private(&root, name, Privacy::Granted));
        let [files, staging] = ["files", "staging"].map(|name| Area::new(&root, name));
        let areas = [&files, &journal, &state, &staging, &resumable];
        areas.iter().try_for_each(|area| area.add(|_| Ok(())))?;
        areas.iter().try_for_each(|area| area.secure_name())?;
        let log = match [staging.open()?, journal.open()?].map(|dir| seam.log_of(dir)) {
            [own, other] if other.can_tear() && other != own => Log::Unknown,
            [own, _] => own,
        };
        let names = Names::new(log, sync, &staging);
        Ok(Self {
            address: Address::of(path)?,
            node: node_id(&state, &names)?,
            names,
            root,
            lock: Mutex::new(lock),
            files,
            journal,
            state,
            staging,
            resumable,
        })
    }

    /// Fails if the store is no longer at its path. Another may be there, with its own lock and
    /// journal, so unlike a folder within it, it cannot be followed.
    pub(super) fn check_address(&self) -> io::Result<()> {
        let Address { start, path } = &self.address;
        match rustix::fs::statat(start, path, AtFlags::empty()) {
            Ok(found) if Identity::from(&found) == self.root.identity()? => Ok(()),
            // The process has given up privileges since it opened the store.
            Err(Errno::ACCESS) => Ok(()),
            Ok(_) | Err(Errno::NOENT | Errno::NOTDIR) => Err(io::Error::other(
                "the store's folder has been moved, removed or replaced; put it back, or restart the server",
            )),
            Err(errno) => Err(self.root.locate("", errno)),
        }
    }

    /// Fails if a file cannot be renamed from `staging/` to `area`.
    pub(super) fn check_mount(&self, area: &Area) -> io::Result<()> {
        // A missing folder would be made in the store's own.
        let [staging, other] = [&*self.staging, area]
            .map(|area| area.find().map(|dir| dir.unwrap_or(Arc::clone(&self.root))));
        if staging?.shares_mount(&*other?)? {
            return Ok(());
        }
        let detail = format!(
            "{}/ and staging/ are on different mounts or file systems, so files cannot be moved \
             between them; mount the store's whole folder instead",
            area.name()
        );
        Err(io::Error::new(ErrorKind::CrossesDevices, detail))
    }

    /// Moves the file `name` to `state/`, as `kept`.
    pub(super) fn move_to_state(&self, dir: &Dir, name: &str, kept: &str) -> io::Result<()> {
        (self.state).add(|state| self.names.rename(dir, name, state, kept))
    }

    /// Keeps the private folders so. Files are made in `resumable/` and `staging/`, so both get the group
    /// that `files/` asks for. False if this process cannot give that.
    pub(super) fn keep_modes(&self) -> io::Result<bool> {
        for area in [&self.resumable, &self.journal, &self.state] {
            area.keep_private()?;
        }
        Ok(self.staging.take_group_of(&self.files)? & self.resumable.take_group_of(&self.files)?)
    }

    /// Makes `FORMAT`, the node's id and `LOCK` again if they have been removed, for the next start.
    pub(super) fn restore_labels(&self) -> io::Result<()> {
        if self.root.entry(FORMAT_FILE)? == NameKind::Absent {
            write_format(&self.root)?;
        }
        if self.root.entry(LOCK_FILE)? == NameKind::Absent
            && let Ok(file) = lock_file(&self.root)
        {
            *self.lock.lock() = file;
        }
        if self.state.make()?.entry(NODE_FILE)? == NameKind::Absent {
            write_node(&self.state, &self.names, &self.node)?;
        }
        Ok(())
    }
}

/// Fails with `WouldBlock` if another server has it.
fn lock_file(root: &Dir) -> io::Result<File> {
    // A store must open even if it is full, or its own folder is another user's.
    let file = (root.open_or_create(LOCK_FILE))
        .or_else(|_| root.open_to_read(LOCK_FILE))
        .or_else(|_| root.open_to_read(FORMAT_FILE))?;
    match try_lock(&file)? {
        true => Ok(file),
        false => Err(file.locate(ErrorKind::WouldBlock)),
    }
}

fn write_format(root: &Arc<Dir>) -> io::Result<()> {
    let fill = |file: &File| file.write_at(format!("{FORMAT}\n").as_bytes(), 0);
    // It replaces nothing, so no name needs guarding.
    Names::new(Log::Atomic, true, &Area::new(root, "staging")).replace(
        root,
        FORMAT_FILE,
        fill,
        true,
    )
}

fn write_node(state: &Area, names: &Names, node: &str) -> io::Result<()> {
    names.write_whole(state, NODE_FILE, format!("{node}\n").as_bytes(), true)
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

fn node_id(state: &Area, names: &Names) -> io::Result<String> {
    let Some(contents) = state.read(NODE_FILE)? else {
        // A ULID ends in random characters.
        let random = ulid::Ulid::generate().to_string().to_lowercase();
        let node = &random[random.len() - NODE_LEN..];
        write_node(state, names, node)?;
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
