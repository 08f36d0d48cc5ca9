//! An open folder, and blocking operations on the names directly in it.
//!
//! No operation on a name follows a symbolic link, so a walk from folder to folder cannot leave
//! the tree that it began in. Every error names its path, from the store's folder on.

use std::ffi::{OsStr, OsString};
use std::io;
use std::os::fd::{AsFd, BorrowedFd, OwnedFd};
use std::os::unix::ffi::OsStrExt;
use std::path::Path;
use std::sync::OnceLock;

use rustix::fs::{self, Access, AtFlags, FileType, FlockOperation, Mode, OFlags, RenameFlags};
use rustix::io::Errno;

use super::fault::{FileOp, Seam};
use super::file::{File, Identity, read_attribute};
use super::shared_sync::SharedSync;
use crate::io::errors::locate;

const FOLDER: OFlags = OFlags::RDONLY
    .union(OFlags::DIRECTORY)
    .union(OFlags::CLOEXEC);

/// What a name stands for.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum NameKind {
    Absent,
    File {
        size: u64,
    },
    Folder,
    /// A symbolic link, a device or the like.
    Other,
}

pub(crate) struct Dir {
    fd: OwnedFd,
    /// Empty for the store's own folder, and otherwise it ends in a slash.
    path: String,
    /// Whether its names are secrets, which errors must leave out.
    has_secrets: bool,
    identity: OnceLock<Identity>,
    seam: Seam,
    syncs: SharedSync,
}

impl Dir {
    fn new(fd: OwnedFd, path: String, seam: Seam) -> Self {
        Self {
            fd,
            path,
            has_secrets: false,
            identity: OnceLock::new(),
            seam,
            syncs: SharedSync::default(),
        }
    }

    pub(crate) fn open(path: &Path, seam: Seam) -> io::Result<Self> {
        let fd = fs::open(path, FOLDER, Mode::empty())?;
        Ok(Self::new(fd, String::new(), seam))
    }

    /// Opens one of the store's own folders. The operator may have made it a symbolic link.
    pub(super) fn open_area(&self, name: &'static str, has_secrets: bool) -> io::Result<Self> {
        let path = format!("{}{name}/", self.path);
        let fd = fs::openat(&self.fd, name, FOLDER, Mode::empty())
            .map_err(|errno| locate(errno, || format!("{path:?}")))?;
        Ok(Self {
            has_secrets,
            ..Self::new(fd, path, self.seam.within(name))
        })
    }

    pub(crate) fn folder(&self, name: &str) -> io::Result<Self> {
        let open = || fs::openat(&self.fd, name, FOLDER | OFlags::NOFOLLOW, Mode::empty());
        let fd = open().map_err(|errno| self.locate(name, errno))?;
        let path = [&self.path, name, "/"].concat();
        Ok(Self::new(fd, path, self.seam.clone()))
    }

    fn path_of(&self, name: &str) -> String {
        match name.find('.').unwrap_or(name.len()) {
            stem if self.has_secrets && stem > 0 => [&self.path, "ID", &name[stem..]].concat(),
            _ if self.path.is_empty() && name.is_empty() => ".".into(),
            _ => [&self.path, name].concat(),
        }
    }

    /// Has `error` name its path. An empty `name` is the folder itself.
    pub(crate) fn locate(&self, name: &str, error: impl Into<io::Error>) -> io::Error {
        locate(error, || format!("{:?}", self.path_of(name)))
    }

    /// The error for a `name` that is no longer the file, or folder, that a request wrote to.
    pub(crate) fn replaced(&self, name: &str) -> io::Error {
        self.locate(name, io::Error::other("it was replaced during the request"))
    }

    /// Does a `step` that changes `name`.
    fn change<T>(
        &self,
        step: FileOp,
        name: &str,
        call: impl FnOnce() -> rustix::io::Result<T>,
    ) -> io::Result<T> {
        let done = self.seam.check(step).and_then(|()| Ok(call()?));
        done.map_err(|error| self.locate(name, error))
    }

    /// Does a `step` that gives the file `name` a new name in `to`.
    fn transfer(
        &self,
        step: FileOp,
        name: &str,
        (to, new_name): (&Self, &str),
        call: impl FnOnce() -> rustix::io::Result<()>,
    ) -> io::Result<()> {
        let place = || format!("{:?} to {:?}", self.path_of(name), to.path_of(new_name));
        let done = to.seam.check(step).and_then(|()| Ok(call()?));
        done.map_err(|error| locate(error, place))
    }

    pub(crate) fn identity(&self) -> io::Result<Identity> {
        if let Some(known) = self.identity.get() {
            return Ok(*known);
        }
        let stat = fs::fstat(&self.fd).map_err(|errno| self.locate("", errno))?;
        Ok(*self.identity.get_or_init(|| Identity::from(&stat)))
    }

    /// What `path` leads to now. Unlike all else here, it may have slashes and follows links.
    pub(crate) fn identity_at(&self, path: &str) -> io::Result<Identity> {
        let stat = fs::statat(&self.fd, path, AtFlags::empty());
        Ok(Identity::from(
            &stat.map_err(|errno| self.locate(path, errno))?,
        ))
    }

    /// `None` if there is no such name.
    pub(crate) fn stat(&self, name: &str) -> io::Result<Option<fs::Stat>> {
        match fs::statat(&self.fd, name, AtFlags::SYMLINK_NOFOLLOW) {
            Ok(stat) => Ok(Some(stat)),
            Err(Errno::NOENT) => Ok(None),
            Err(errno) => Err(self.locate(name, errno)),
        }
    }

    pub(crate) fn entry(&self, name: &str) -> io::Result<NameKind> {
        let Some(stat) = self.stat(name)? else {
            return Ok(NameKind::Absent);
        };
        Ok(match FileType::from_raw_mode(stat.st_mode) {
            FileType::RegularFile => NameKind::File {
                size: stat.st_size as u64,
            },
            FileType::Directory => NameKind::Folder,
            _ => NameKind::Other,
        })
    }

    /// The names in the folder, sorted.
    pub(crate) fn names(&self) -> io::Result<Vec<OsString>> {
        let mut names = Vec::new();
        self.each_name(|name, _| {
            names.push(name.to_owned());
            Ok(())
        })?;
        names.sort();
        Ok(names)
    }

    /// Shows `visit` each name, with its kind where the file system tells that for free.
    pub(crate) fn each_name(
        &self,
        mut visit: impl FnMut(&OsStr, FileType) -> io::Result<()>,
    ) -> io::Result<()> {
        let failed = |errno| self.locate("", errno);
        for entry in fs::Dir::read_from(&self.fd).map_err(failed)? {
            let entry = entry.map_err(failed)?;
            let name = OsStr::from_bytes(entry.file_name().to_bytes());
            if name != "." && name != ".." {
                visit(name, entry.file_type())?;
            }
        }
        Ok(())
    }

    /// Makes a new, empty file.
    pub(crate) fn create(&self, name: &str) -> io::Result<File> {
        self.change(FileOp::Create, name, || {
            self.open_with(name, OFlags::RDWR | OFlags::CREATE | OFlags::EXCL)
        })
    }

    pub(crate) fn open_to_read(&self, name: &str) -> io::Result<File> {
        // NONBLOCK means nothing for a file, and keeps a named pipe from hanging the call.
        self.open_with(name, OFlags::RDONLY | OFlags::NONBLOCK)
            .map_err(|errno| self.locate(name, errno))
    }

    pub(crate) fn open_to_write(&self, name: &str) -> io::Result<File> {
        self.open_with(name, OFlags::RDWR)
            .map_err(|errno| self.locate(name, errno))
    }

    pub(in crate::io) fn open_direct(&self, name: &str) -> Option<File> {
        self.open_with(name, OFlags::WRONLY | OFlags::DIRECT).ok()
    }

    fn open_with(&self, name: &str, flags: OFlags) -> rustix::io::Result<File> {
        let flags = flags | OFlags::NOFOLLOW | OFlags::CLOEXEC;
        let fd = fs::openat(&self.fd, name, flags, Mode::from_raw_mode(0o666))?;
        Ok(File::new(fd.into(), self.path_of(name), self.seam.clone()))
    }

    /// The contents of a small file, or `None` if there is no such file.
    pub(crate) fn read(&self, name: &str) -> io::Result<Option<Vec<u8>>> {
        let file = match self.open_to_read(name) {
            Err(error) if error.kind() == io::ErrorKind::NotFound => return Ok(None),
            other => other?,
        };
        let mut contents = Vec::new();
        io::Read::read_to_end(&mut file.as_std(), &mut contents)
            .map_err(|error| file.locate(error))?;
        Ok(Some(contents))
    }

    /// False if something has the name already.
    pub(crate) fn make_folder(&self, name: &str) -> io::Result<bool> {
        self.change(FileOp::MakeDir, name, || {
            match fs::mkdirat(&self.fd, name, Mode::from_raw_mode(0o777)) {
                Err(Errno::EXIST) => Ok(false),
                other => other.map(|()| true),
            }
        })
    }

    /// What a folder that is made in it inherits: perhaps a group, and perhaps a list of rights.
    pub(crate) fn heritage(&self) -> io::Result<(Option<u32>, Option<Vec<u8>>)> {
        let stat = fs::fstat(&self.fd)?;
        let has_group = Mode::from_raw_mode(stat.st_mode).contains(Mode::SGID);
        let rights = read_attribute(&self.fd, "system.posix_acl_default")?;
        Ok((has_group.then_some(stat.st_gid), rights))
    }

    /// Moves a file, replacing any at the new name.
    pub(crate) fn rename(&self, name: &str, to: &Self, new_name: &str) -> io::Result<()> {
        self.transfer(FileOp::Rename, name, (to, new_name), || {
            fs::renameat(&self.fd, name, &to.fd, new_name)
        })
    }

    /// Moves a file to a name that was seen to be free, and fails if it has been taken since.
    pub(crate) fn rename_new(&self, name: &str, to: &Self, new_name: &str) -> io::Result<()> {
        self.transfer(FileOp::Rename, name, (to, new_name), || {
            match fs::renameat_with(&self.fd, name, &to.fd, new_name, RenameFlags::NOREPLACE) {
                // Not every file system knows the flag.
                Err(Errno::INVAL | Errno::NOSYS) => fs::renameat(&self.fd, name, &to.fd, new_name),
                other => other,
            }
        })
    }

    /// Swaps two files' names. False if the second is absent, or the file system cannot.
    pub(crate) fn exchange(&self, name: &str, other: &str) -> io::Result<bool> {
        self.change(FileOp::Rename, other, || {
            match fs::renameat_with(&self.fd, name, &self.fd, other, RenameFlags::EXCHANGE) {
                Err(Errno::NOENT | Errno::INVAL | Errno::NOSYS) => Ok(false),
                other => other.map(|()| true),
            }
        })
    }

    /// Whether `name` and `other_name` in `other` are one file.
    pub(crate) fn is_same(&self, name: &str, other: &Self, other_name: &str) -> io::Result<bool> {
        let [own, other] = [self.stat(name)?, other.stat(other_name)?]
            .map(|stat| stat.as_ref().map(Identity::from));
        Ok(own.is_some() && own == other)
    }

    pub(crate) fn link(&self, name: &str, to: &Self, new_name: &str) -> io::Result<()> {
        self.transfer(FileOp::Link, name, (to, new_name), || {
            fs::linkat(&self.fd, name, &to.fd, new_name, AtFlags::empty())
        })
    }

    /// Removes a file. One that is gone already is no error.
    pub(crate) fn remove(&self, name: impl AsRef<OsStr>) -> io::Result<()> {
        let name = name.as_ref();
        self.change(
            FileOp::Remove,
            &name.to_string_lossy(),
            || match fs::unlinkat(&self.fd, name, AtFlags::empty()) {
                Err(Errno::NOENT) => Ok(()),
                other => other,
            },
        )
    }

    /// Removes a folder if it is empty.
    pub(crate) fn remove_folder(&self, name: &str) -> io::Result<()> {
        self.change(FileOp::Remove, name, || {
            fs::unlinkat(&self.fd, name, AtFlags::REMOVEDIR)
        })
    }

    pub(crate) fn sync(&self) -> io::Result<()> {
        let sync = || {
            fs::fsync(&self.fd)?;
            // An XFS that has shut down still reports success for a folder's sync, but not for this.
            Ok(fs::fstat(&self.fd).map(drop)?)
        };
        let synced = self.seam.check(FileOp::SyncDir);
        synced
            .and_then(|()| self.syncs.run(sync))
            .map_err(|error| self.locate("", error))
    }

    /// Syncs all that is on this folder's file system, which may be much.
    pub(crate) fn sync_file_system(&self) -> io::Result<()> {
        self.change(FileOp::SyncDir, "", || fs::syncfs(&self.fd))
    }

    /// Fails unless this process may add names to the folder.
    pub(crate) fn check_writable(&self) -> io::Result<()> {
        let wanted = Access::WRITE_OK | Access::EXEC_OK;
        match fs::accessat(&self.fd, ".", wanted, AtFlags::EACCESS) {
            // A seccomp filter may refuse the question itself.
            Err(Errno::NOSYS | Errno::PERM) => Ok(()),
            other => other.map_err(|errno| self.locate("", errno)),
        }
    }

    /// Whether a rename can take a file from here to `other`, as far as can be told without one.
    pub(crate) fn shares_mount(&self, other: &Self) -> io::Result<bool> {
        // The kernel compares the mounts before it refuses these names.
        let crosses = fs::renameat(&self.fd, ".", &other.fd, ".") == Err(Errno::XDEV);
        Ok(!crosses && self.identity()?.device == other.identity()?.device)
    }

    /// Opens a file, and makes it if it is not there.
    pub(crate) fn open_or_create(&self, name: &str) -> io::Result<File> {
        self.open_with(name, OFlags::RDWR | OFlags::CREATE)
            .map_err(|errno| self.locate(name, errno))
    }
}

/// Takes a file or folder for as long as this handle lives. False if another handle has it.
pub(crate) fn try_lock(handle: impl AsFd) -> io::Result<bool> {
    match fs::flock(handle, FlockOperation::NonBlockingLockExclusive) {
        Ok(()) => Ok(true),
        Err(Errno::WOULDBLOCK) => Ok(false),
        Err(errno) => Err(errno.into()),
    }
}

impl AsFd for Dir {
    fn as_fd(&self) -> BorrowedFd<'_> {
        self.fd.as_fd()
    }
}
