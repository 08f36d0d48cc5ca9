//! An open folder, and blocking operations on the names directly in it.
//!
//! No operation on a name follows a symbolic link, so a walk from folder to folder cannot leave
//! the tree that it began in.

use std::ffi::{OsStr, OsString};
use std::io;
use std::os::fd::OwnedFd;
use std::os::unix::ffi::OsStrExt;
use std::path::Path;

use rustix::fs::{self, AtFlags, FileType, FlockOperation, Mode, OFlags, RenameFlags};
use rustix::io::Errno;

use super::File;
use super::fault::{Seam, Step};
use super::shared_sync::SharedSync;

const FOLDER: OFlags = OFlags::RDONLY
    .union(OFlags::DIRECTORY)
    .union(OFlags::CLOEXEC);

/// What a name stands for.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum Entry {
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
    seam: Seam,
    syncs: SharedSync,
}

impl Dir {
    fn new(fd: OwnedFd, seam: Seam) -> Self {
        Self {
            fd,
            seam,
            syncs: SharedSync::default(),
        }
    }

    pub(crate) fn open(path: &Path, seam: Seam) -> io::Result<Self> {
        Ok(Self::new(fs::open(path, FOLDER, Mode::empty())?, seam))
    }

    /// Opens one of the store's top folders, making it if need be. The operator may have made
    /// it a symbolic link.
    pub(crate) fn area(&self, name: &'static str) -> io::Result<Self> {
        if self.entry(name)? == Entry::Absent {
            self.make_folder(name)?;
        }
        let fd = fs::openat(&self.fd, name, FOLDER, Mode::empty())?;
        Ok(Self::new(fd, self.seam.within(name)))
    }

    pub(crate) fn folder(&self, name: &str) -> io::Result<Self> {
        let fd = fs::openat(&self.fd, name, FOLDER | OFlags::NOFOLLOW, Mode::empty())?;
        Ok(Self::new(fd, self.seam.clone()))
    }

    pub(crate) fn entry(&self, name: &str) -> io::Result<Entry> {
        match fs::statat(&self.fd, name, AtFlags::SYMLINK_NOFOLLOW) {
            Ok(stat) => Ok(match FileType::from_raw_mode(stat.st_mode) {
                FileType::RegularFile => Entry::File {
                    size: stat.st_size as u64,
                },
                FileType::Directory => Entry::Folder,
                _ => Entry::Other,
            }),
            Err(Errno::NOENT) => Ok(Entry::Absent),
            Err(errno) => Err(errno.into()),
        }
    }

    /// The names in the folder, sorted.
    pub(crate) fn names(&self) -> io::Result<Vec<OsString>> {
        let mut names = Vec::new();
        for entry in fs::Dir::read_from(&self.fd)? {
            let entry = entry?;
            let name = OsStr::from_bytes(entry.file_name().to_bytes());
            if name != "." && name != ".." {
                names.push(name.to_owned());
            }
        }
        names.sort();
        Ok(names)
    }

    /// Makes a new, empty file.
    pub(crate) fn create(&self, name: &str) -> io::Result<File> {
        self.seam.check(Step::Create)?;
        self.open_with(name, OFlags::RDWR | OFlags::CREATE | OFlags::EXCL)
    }

    pub(crate) fn open_to_read(&self, name: &str) -> io::Result<File> {
        // NONBLOCK means nothing for a file, and keeps a named pipe from hanging the call.
        self.open_with(name, OFlags::RDONLY | OFlags::NONBLOCK)
    }

    pub(crate) fn open_to_write(&self, name: &str) -> io::Result<File> {
        self.open_with(name, OFlags::RDWR)
    }

    pub(super) fn open_direct(&self, name: &str) -> io::Result<File> {
        self.open_with(name, OFlags::WRONLY | OFlags::DIRECT)
    }

    fn open_with(&self, name: &str, flags: OFlags) -> io::Result<File> {
        let flags = flags | OFlags::NOFOLLOW | OFlags::CLOEXEC;
        let fd = fs::openat(&self.fd, name, flags, Mode::from_raw_mode(0o666))?;
        Ok(File::new(fd.into(), self.seam.clone()))
    }

    /// The contents of a small file, or `None` if there is no such file.
    pub(crate) fn read(&self, name: &str) -> io::Result<Option<Vec<u8>>> {
        let file = match self.open_to_read(name) {
            Err(error) if error.kind() == io::ErrorKind::NotFound => return Ok(None),
            other => other?,
        };
        let mut contents = Vec::new();
        io::Read::read_to_end(&mut file.as_std(), &mut contents)?;
        Ok(Some(contents))
    }

    /// Replaces a small file so that a crash leaves either the old contents or the new.
    pub(crate) fn write_whole(&self, name: &str, contents: &[u8], sync: bool) -> io::Result<()> {
        let draft = format!("{name}.new");
        self.remove(&draft)?;
        let file = self.create(&draft)?;
        file.write_at(contents, 0)?;
        if sync {
            file.sync()?;
        }
        self.rename(&draft, self, name)?;
        if sync { self.sync() } else { Ok(()) }
    }

    pub(crate) fn make_folder(&self, name: &str) -> io::Result<()> {
        self.seam.check(Step::MakeDir)?;
        Ok(fs::mkdirat(&self.fd, name, Mode::from_raw_mode(0o777))?)
    }

    /// Moves a file, replacing any at the new name.
    pub(crate) fn rename(&self, name: &str, to: &Self, new_name: &str) -> io::Result<()> {
        to.seam.check(Step::Rename)?;
        Ok(fs::renameat(&self.fd, name, &to.fd, new_name)?)
    }

    /// Moves a file to a name that was seen to be free, and fails if it has been taken since.
    pub(crate) fn rename_new(&self, name: &str, to: &Self, new_name: &str) -> io::Result<()> {
        to.seam.check(Step::Rename)?;
        match fs::renameat_with(&self.fd, name, &to.fd, new_name, RenameFlags::NOREPLACE) {
            // Not every file system knows the flag.
            Err(Errno::INVAL | Errno::NOSYS) => Ok(fs::renameat(&self.fd, name, &to.fd, new_name)?),
            other => Ok(other?),
        }
    }

    pub(crate) fn link(&self, name: &str, to: &Self, new_name: &str) -> io::Result<()> {
        to.seam.check(Step::Link)?;
        Ok(fs::linkat(
            &self.fd,
            name,
            &to.fd,
            new_name,
            AtFlags::empty(),
        )?)
    }

    /// Removes a file. One that is gone already is no error.
    pub(crate) fn remove(&self, name: impl AsRef<OsStr>) -> io::Result<()> {
        self.seam.check(Step::Remove)?;
        match fs::unlinkat(&self.fd, name.as_ref(), AtFlags::empty()) {
            Err(Errno::NOENT) => Ok(()),
            other => Ok(other?),
        }
    }

    /// Removes a folder if it is empty.
    pub(crate) fn remove_folder(&self, name: &str) -> io::Result<()> {
        self.seam.check(Step::Remove)?;
        Ok(fs::unlinkat(&self.fd, name, AtFlags::REMOVEDIR)?)
    }

    pub(crate) fn sync(&self) -> io::Result<()> {
        self.seam.check(Step::SyncDir)?;
        self.syncs.run(|| {
            fs::fsync(&self.fd)?;
            // An XFS that has shut down still reports success for a folder's sync, but not for this.
            Ok(fs::fstat(&self.fd).map(drop)?)
        })
    }

    /// Takes the folder for as long as this handle lives. False if another handle has it.
    pub(crate) fn try_lock(&self) -> io::Result<bool> {
        match fs::flock(&self.fd, FlockOperation::NonBlockingLockExclusive) {
            Ok(()) => Ok(true),
            Err(Errno::WOULDBLOCK) => Ok(false),
            Err(errno) => Err(errno.into()),
        }
    }

    /// The bytes that an ordinary user can still write, where the file system keeps count.
    pub(crate) fn free_space(&self) -> io::Result<Option<u64>> {
        let stat = fs::fstatvfs(&self.fd)?;
        Ok((stat.f_blocks > 0).then(|| stat.f_bavail.saturating_mul(stat.f_frsize)))
    }
}
