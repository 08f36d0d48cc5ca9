//! One of the store's own folders, which is whatever has its name now.
//!
//! Operators move, replace and prune these while the server runs. So each use looks at the name,
//! which costs one `stat`, and the open folder serves only while it is still the one there. A
//! missing folder is made again only by a change that needs it, so that an idle server does not
//! race an operator who is putting another in its place.

use std::ffi::{OsStr, OsString};
use std::io::{self, ErrorKind};
use std::sync::Arc;
use std::sync::atomic::{AtomicU64, Ordering::SeqCst};
use std::time::Duration;

use parking_lot::{Mutex, RwLock};
use rustix::fs::{Gid, Mode, fchmod, fchown, fstat};

use super::dir::Dir;
use super::file::File;

/// How often a change is tried, when each time its folder is removed before it has a name in it.
const PRUNING_TRIES: usize = 1024;
/// A pruner that has lost its core in the middle of a removal needs it back to finish.
const TRIES_BETWEEN_PAUSES: usize = 8;
const PAUSE: Duration = Duration::from_millis(1);

/// Repeats `attempt` while its folder is missing. The outer error is the folder's, and the inner
/// result that of the change.
pub(crate) fn despite_pruning<T>(
    mut attempt: impl FnMut() -> io::Result<io::Result<T>>,
) -> io::Result<T> {
    for tries in 1..PRUNING_TRIES {
        match attempt() {
            Err(error) if error.kind() == ErrorKind::NotFound => {}
            other => return other?,
        }
        if tries.is_multiple_of(TRIES_BETWEEN_PAUSES) {
            std::thread::sleep(PAUSE);
        }
    }
    attempt()?
}

/// Who may look inside a folder.
#[derive(Clone, Copy, PartialEq, Eq)]
pub(crate) enum Privacy {
    /// Whoever the umask and the operator let.
    Open,
    /// Its owner, and a group or user that the operator has let in without letting in everyone.
    Granted,
    /// Its owner alone, since the names in it are secrets.
    Owner,
}

impl Privacy {
    /// Shuts the rest out of `dir`, unless someone else owns it.
    fn enforce(self, dir: &Dir) -> io::Result<()> {
        let too_wide = match self {
            Self::Open => return Ok(()),
            Self::Granted => Mode::RWXO,
            Self::Owner => Mode::RWXG | Mode::RWXO,
        };
        let mode = Mode::from_raw_mode(fstat(dir)?.st_mode);
        if mode.intersects(too_wide) {
            let _ = fchmod(dir, mode - Mode::RWXG - Mode::RWXO);
        }
        Ok(())
    }
}

pub(crate) struct Area {
    parent: Arc<Dir>,
    name: &'static str,
    privacy: Privacy,
    /// While it is open, no other folder can have its identity.
    held: RwLock<Option<Arc<Dir>>>,
    /// How many folders have had the name, and how many of them are known to have it on disk.
    opened: AtomicU64,
    secured: AtomicU64,
}

impl Area {
    pub(crate) fn new(parent: &Arc<Dir>, name: &'static str) -> Arc<Self> {
        Self::private(parent, name, Privacy::Open)
    }

    pub(crate) fn private(parent: &Arc<Dir>, name: &'static str, privacy: Privacy) -> Arc<Self> {
        Arc::new(Self {
            parent: Arc::clone(parent),
            name,
            privacy,
            held: RwLock::default(),
            opened: AtomicU64::new(0),
            secured: AtomicU64::new(0),
        })
    }

    pub(crate) fn name(&self) -> &'static str {
        self.name
    }

    fn held(&self) -> Option<Arc<Dir>> {
        let held = self.held.read();
        held.clone()
    }

    /// The folder that has the name now. Fails with `NotFound` if none has.
    pub(crate) fn open(&self) -> io::Result<Arc<Dir>> {
        let parent = &self.parent;
        let found = parent.identity_at(self.name)?;
        match self.held() {
            Some(held) if held.identity()? == found => Ok(held),
            _ => self.hold(parent.open_area(self.name, self.privacy == Privacy::Owner)?),
        }
    }

    fn hold(&self, dir: Dir) -> io::Result<Arc<Dir>> {
        self.privacy.enforce(&dir)?;
        let dir = Arc::new(dir);
        self.opened.fetch_add(1, SeqCst);
        *self.held.write() = Some(Arc::clone(&dir));
        Ok(dir)
    }

    /// Takes back what a `chmod` has given beyond the folder's privacy.
    pub(crate) fn keep_private(&self) -> io::Result<()> {
        self.find()?
            .map_or(Ok(()), |dir| self.privacy.enforce(&dir))
    }

    /// As `open`, with `None` if the folder is missing.
    pub(crate) fn find(&self) -> io::Result<Option<Arc<Dir>>> {
        match self.open() {
            Err(error) if error.kind() == ErrorKind::NotFound => Ok(None),
            other => other.map(Some),
        }
    }

    /// As `open`, but a missing folder is made, with the group and mode of the one before it.
    pub(crate) fn make(&self) -> io::Result<Arc<Dir>> {
        if let Some(dir) = self.find()? {
            return Ok(dir);
        }
        let former = self.held().and_then(|dir| fstat(&*dir).ok());
        let is_new = self.parent.make_folder(self.name)?;
        let dir = self.open()?;
        // One that an application has taken over is no model.
        let is_own = |owner| fstat(&*dir).is_ok_and(|new| new.st_uid == owner);
        if let Some(former) = former.filter(|former| is_new && is_own(former.st_uid)) {
            let _ = fchown(&*dir, None, Some(Gid::from_raw(former.st_gid)));
            let _ = fchmod(&*dir, Mode::from_raw_mode(former.st_mode) | Mode::RWXU);
        }
        Ok(dir)
    }

    /// Whether `dir` is the folder at `path` below this one now. An empty path is the area itself.
    pub(crate) fn has_at(&self, path: &str, dir: &Dir) -> bool {
        let compare = || {
            let found = self.parent.identity_at(&[self.name, "/", path].concat())?;
            io::Result::Ok(found == dir.identity()?)
        };
        compare().unwrap_or(false)
    }

    /// Whether `dir` has left `path`, or is leaving it: while a folder is removed, it refuses new
    /// names a moment before its own name stops leading to it.
    pub(crate) fn has_lost(&self, path: &str, dir: &Dir) -> bool {
        !self.has_at(path, dir) || fstat(dir).is_ok_and(|stat| stat.st_nlink == 0)
    }

    /// Makes a `change` that adds a name to the folder, again if it was pruned just before.
    pub(crate) fn add<T>(
        &self,
        mut change: impl FnMut(&Arc<Dir>) -> io::Result<T>,
    ) -> io::Result<T> {
        despite_pruning(|| {
            let dir = self.make()?;
            match change(&dir) {
                Err(error) if self.has_lost("", &dir) => Err(error),
                other => Ok(other),
            }
        })
    }

    /// Makes the folder's own name durable, if that has not been done since it got it.
    pub(crate) fn secure_name(&self) -> io::Result<()> {
        let opened = self.opened.load(SeqCst);
        if self.secured.load(SeqCst) < opened {
            self.parent.sync()?;
            self.secured.fetch_max(opened, SeqCst);
        }
        Ok(())
    }

    /// Makes the names in the folder durable, and its own.
    pub(crate) fn sync(&self) -> io::Result<()> {
        self.find()?.map_or(Ok(()), |dir| dir.sync())?;
        self.secure_name()
    }

    /// As [`Dir::read`]. Here and below, a missing folder counts as an empty one.
    pub(crate) fn read(&self, name: &str) -> io::Result<Option<Vec<u8>>> {
        self.find()?.map_or(Ok(None), |dir| dir.read(name))
    }

    pub(crate) fn names(&self) -> io::Result<Vec<OsString>> {
        self.find()?.map_or(Ok(Vec::new()), |dir| dir.names())
    }

    pub(crate) fn remove(&self, name: impl AsRef<OsStr>) -> io::Result<()> {
        self.find()?.map_or(Ok(()), |dir| dir.remove(name))
    }

    /// Has new files in this folder get the group that they would get in `model`, where that has
    /// its set-group-ID bit. False if the process may not give that group.
    pub(crate) fn take_group_of(&self, model: &Self) -> io::Result<bool> {
        let (Some(own), Some(model)) = (self.find()?, model.find()?) else {
            return Ok(true);
        };
        let group = |dir: &Dir| {
            let stat = fstat(dir)?;
            let mode = Mode::from_raw_mode(stat.st_mode);
            io::Result::Ok((mode.contains(Mode::SGID).then_some(stat.st_gid), mode))
        };
        let ((wanted, _), (present, mode)) = (group(&model)?, group(&own)?);
        let Some(wanted) = wanted.filter(|&wanted| Some(wanted) != present) else {
            return Ok(true);
        };
        let _ = fchown(&*own, None, Some(Gid::from_raw(wanted)))
            .and_then(|()| fchmod(&*own, mode | Mode::SGID));
        Ok(group(&own)?.0 == Some(wanted))
    }
}

/// The one folder of an area that a request's files are in: that which had the name at the first.
pub(crate) struct PinnedArea {
    area: Arc<Area>,
    dir: Mutex<Option<Arc<Dir>>>,
}

impl PinnedArea {
    pub(crate) fn new(area: &Arc<Area>) -> Arc<Self> {
        Arc::new(Self {
            area: Arc::clone(area),
            dir: Mutex::default(),
        })
    }

    /// `None` until something has been added.
    pub(crate) fn dir(&self) -> Option<Arc<Dir>> {
        let dir = self.dir.lock();
        dir.clone()
    }

    /// As [`Area::add`]. No lock is held meanwhile, since a worker may be asking for the folder.
    pub(crate) fn add<T>(&self, change: impl Fn(&Dir) -> io::Result<T>) -> io::Result<T> {
        if let Some(dir) = self.dir() {
            return change(&dir);
        }
        let (added, dir) = self.area.add(|dir| Ok((change(dir)?, Arc::clone(dir))))?;
        let mut pinned = self.dir.lock();
        let pinned = Arc::clone(pinned.get_or_insert_with(|| Arc::clone(&dir)));
        match pinned.identity()? == dir.identity()? {
            true => Ok(added),
            false => Err(dir.replaced("")),
        }
    }

    pub(crate) fn create(&self, name: &str) -> io::Result<File> {
        self.add(|dir| dir.create(name))
    }

    /// Lets go of the folder, which no longer holds anything of the request's.
    pub(crate) fn release(&self) {
        *self.dir.lock() = None;
    }

    pub(in crate::io) fn area(&self) -> &Area {
        &self.area
    }
}
