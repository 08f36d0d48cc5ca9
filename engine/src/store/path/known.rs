//! Opens files for download, and remembers what only a disk thread may find out about them.
//!
//! No call reads an extended attribute without perhaps waiting for the disk. So a disk thread opens
//! each version of a file first, by the walk that guards all paths, and notes its labels. A worker may
//! then open it again for as long as the path leads to that inode, unchanged.

use std::io;
use std::sync::Arc;
use std::time::{Duration, Instant};

use quick_cache::Weighter;
use quick_cache::sync::Cache;
use rustix::fs::Stat;

use super::tree::open_file;
use crate::io::{Area, Dir, File, Identity};
use crate::store::{FileInfo, Labels, StorePath};

/// For all workers: about 16,000 files without labels.
const MEMORY: usize = 4 << 20;
/// What a note takes beside its text, with the cache's own share.
const NOTE_SIZE: usize = 208;
/// A worker leaves a file's access time alone, so a disk thread has to come by.
const NOTE_LIFE: Duration = Duration::from_secs(3600);

pub(crate) struct OpenedFile {
    pub(crate) file: File,
    pub(crate) info: FileInfo,
    /// Whether its first bytes bear out its `Content-Encoding`, and the server can undo that.
    pub(crate) can_inflate: bool,
}

/// Any change to a file's bytes, attributes or mode changes one of these.
#[derive(Clone, Copy, PartialEq, Eq)]
struct Version {
    identity: Identity,
    size: i64,
    times: [i64; 4],
}

impl From<&Stat> for Version {
    fn from(stat: &Stat) -> Self {
        let nanos = [stat.st_mtime_nsec, stat.st_ctime_nsec].map(|nanos| nanos as i64);
        Self {
            identity: stat.into(),
            size: stat.st_size,
            times: [stat.st_mtime, nanos[0], stat.st_ctime, nanos[1]],
        }
    }
}

#[derive(Clone)]
struct Note {
    version: Version,
    made: Instant,
    labels: Option<Box<Labels>>,
    can_inflate: bool,
}

#[derive(Clone)]
struct BytesOfNote;

impl Weighter<StorePath, Note> for BytesOfNote {
    fn weight(&self, path: &StorePath, note: &Note) -> u64 {
        let labels = note.labels.as_deref().map_or(0, Labels::memory);
        (NOTE_SIZE + path.as_str().len() + labels) as u64
    }
}

pub(crate) struct KnownFiles {
    root: Arc<Dir>,
    files: Arc<Area>,
    /// The store's, if workers may use its file system.
    local_device: Option<u64>,
    notes: Cache<StorePath, Note, BytesOfNote>,
}

impl KnownFiles {
    pub(crate) fn new(root: &Arc<Dir>, files: &Arc<Area>) -> Self {
        let identity = root.identity().ok().filter(|_| root.is_local());
        Self {
            root: Arc::clone(root),
            files: Arc::clone(files),
            local_device: identity.map(|identity| identity.device),
            notes: Cache::with_weighter(MEMORY / NOTE_SIZE, MEMORY as u64, BytesOfNote),
        }
    }

    /// What [`open`](Self::open) would give, if that can be had without the disk.
    pub(crate) fn reopen(&self, path: &StorePath) -> Option<OpenedFile> {
        let note = self.notes.get(path)?;
        let path = [self.files.name(), "/", path.as_str()].concat();
        let (file, stat) = self.root.open_cached(path)?;
        let holds = note.version == Version::from(&stat) && note.made.elapsed() < NOTE_LIFE;
        holds.then(|| OpenedFile {
            file,
            info: FileInfo {
                labels: note.labels.map_or_else(Labels::default, |labels| *labels),
                ..FileInfo::unlabelled(&stat)
            },
            can_inflate: note.can_inflate,
        })
    }

    /// `None` unless `path` is a plain file. `examine` may correct its labels, and says whether it can
    /// be inflated. Blocks.
    pub(crate) fn open(
        &self,
        path: &StorePath,
        examine: impl FnOnce(&File, &mut FileInfo) -> io::Result<bool>,
    ) -> io::Result<Option<OpenedFile>> {
        let Some(mut file) = open_file(&self.files, path)? else {
            self.notes.remove(path);
            return Ok(None);
        };
        let stat = file.stat()?;
        let mut info = FileInfo::labelled(&file, &stat)?;
        let can_inflate = examine(&file, &mut info)?;
        let version = Version::from(&stat);
        if self.local_device == Some(version.identity.device) && file.allow_cached_reads(info.size)
        {
            let note = Note {
                version,
                made: Instant::now(),
                labels: (info.labels != Labels::default()).then(|| Box::new(info.labels.clone())),
                can_inflate,
            };
            self.notes.insert(path.clone(), note);
        }
        Ok(Some(OpenedFile {
            file,
            info,
            can_inflate,
        }))
    }
}
