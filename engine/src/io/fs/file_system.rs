//! What is known of a file system: its free space, and the order in which it makes changes durable.

use std::fs::{read_dir, read_link, read_to_string};
use std::io;
use std::os::fd::{AsFd, AsRawFd};
use std::path::Path;

const TMPFS: u32 = 0x0102_1994;
const RAMFS: u32 = 0x8584_58f6;
const XFS: u32 = 0x5846_5342;
const BTRFS: u32 = 0x9123_683e;
const EXT: u32 = 0xef53;

/// The bytes that an ordinary user can still write beside `file`, where the file system keeps count.
pub(crate) fn free_space(file: impl AsFd) -> io::Result<Option<u64>> {
    let stat = rustix::fs::fstatvfs(file)?;
    Ok((stat.f_blocks > 0).then(|| stat.f_bavail.saturating_mul(stat.f_frsize)))
}

fn magic(file: impl AsFd) -> Option<u32> {
    Some(rustix::fs::fstatfs(file).ok()?.f_type as u32)
}

/// These open a cached name and tell its size without asking anyone.
pub(super) fn is_local(file: impl AsFd) -> bool {
    matches!(magic(file), Some(EXT | XFS | BTRFS | TMPFS))
}

/// ext2 and ext3 count too.
pub(crate) fn is_on_ext4(file: impl AsFd) -> bool {
    magic(file) == Some(EXT)
}

/// The options of the file system that `file` is on, with commas between them.
fn mount_options(file: impl AsFd) -> Option<String> {
    let info = read_to_string(format!("/proc/self/fdinfo/{}", file.as_fd().as_raw_fd())).ok()?;
    let mount = info
        .lines()
        .find_map(|line| line.strip_prefix("mnt_id:"))?
        .trim();
    let mounts = std::fs::read("/proc/self/mountinfo").ok()?;
    let mounts = String::from_utf8_lossy(&mounts);
    let line = mounts
        .lines()
        .find(|line| line.split(' ').next() == Some(mount))?;
    line.rsplit(' ').next().map(str::to_owned)
}

/// Whether some of the first `len` bytes of a file on ext4 have no blocks, as when `e2fsck` has
/// cleared a torn extent tree. Other file systems may keep written zeros as holes.
pub(crate) fn has_lost_blocks(file: impl AsFd, len: u64) -> bool {
    let hole = || rustix::fs::seek(&file, rustix::fs::SeekFrom::Hole(0));
    is_on_ext4(&file) && hole().is_ok_and(|at| at < len)
}

/// Why a sync of `file` would not outlast a power cut, where its mount shows that.
pub(crate) fn why_volatile(file: impl AsFd) -> Option<&'static str> {
    if matches!(magic(&file)?, TMPFS | RAMFS) {
        return Some("its file system is in memory");
    }
    mount_options(file)?
        .split(',')
        .find_map(|option| match option {
            "nobarrier" | "barrier=0" | "fsync_mode=nobarrier" => {
                Some("it is mounted nobarrier, so syncs do not flush the drive")
            }
            "volatile" | "fsync=volatile" => Some("it is mounted volatile, so syncs do nothing"),
            _ => None,
        })
}

/// A file system's own log.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum Log {
    /// An ext4 without a journal, where a rename is not atomic.
    Absent,
    /// An ext4 as mkfs and mount make it by default. All changes to names and lengths go into one
    /// series of transactions, and each begins its commit record with a flush of the device. So
    /// syncing a file that has grown also makes durable every earlier change, and every write that
    /// the device had taken by then.
    Ordered,
    /// An XFS on one device. Its log keeps all changes in order too, but may be written without a
    /// flush. A file's sync forces the log up to that file's last change, and always flushes.
    Sequential,
    /// Each change to names is made whole or not at all, and only what a sync names is sure to be durable.
    Atomic,
    /// It may be as bad as none.
    Unknown,
}

impl Log {
    /// For the answer `Ordered`, a file must have been synced there since it was mounted.
    pub(crate) fn of(dir: impl AsFd) -> Self {
        let is_plain =
            |options: String| !options.contains("rtdev") && !options.contains("dax=always");
        match magic(&dir) {
            Some(XFS) if mount_options(&dir).is_some_and(is_plain) => Self::Sequential,
            Some(XFS | BTRFS | TMPFS | RAMFS) => Self::Atomic,
            Some(EXT) => Self::of_ext4(dir).unwrap_or(Self::Unknown),
            _ => Self::Unknown,
        }
    }

    /// Whether a power cut can leave half of a change to names.
    pub(crate) fn can_tear(self) -> bool {
        matches!(self, Self::Absent | Self::Unknown)
    }

    fn of_ext4(dir: impl AsFd) -> Option<Self> {
        let name = &device_name(rustix::fs::fstat(dir).ok()?.st_dev)?;
        let read =
            |folder: &str, file: &str| read_to_string(Path::new(folder).join(name).join(file)).ok();
        if read("/sys/fs/ext4", "journal_task")?.trim() == "<none>" {
            return Some(Self::Absent);
        }
        // A journal is listed by its device, and then by its inode if it has one. The commit of one
        // on another device need not flush this.
        let is_inner = |entry: std::fs::DirEntry| {
            let listed = entry.file_name().into_string().unwrap_or_default();
            listed.rsplit_once('-').is_some_and(|(own, _)| own == name)
        };
        let is_ordered = || {
            let is_ordered = read_dir("/proc/fs/jbd2").ok()?.flatten().any(is_inner)
                && has_tested_options(&read("/proc/fs/ext4", "options")?)
                && lacks_fast_commit(&read("/proc/fs/ext4", "fc_info")?);
            is_ordered.then_some(Self::Ordered)
        };
        Some(is_ordered().unwrap_or(Self::Atomic))
    }
}

/// The kernel's name for a block device. Podman hides the first place, and systemd can hide the second.
fn device_name(device: u64) -> Option<String> {
    let [major, minor] =
        [rustix::fs::major(device), rustix::fs::minor(device)].map(|own| own.to_string());
    if let Ok(block) = read_link(format!("/sys/dev/block/{major}:{minor}")) {
        return Some(block.file_name()?.to_str()?.to_owned());
    }
    let table = read_to_string("/proc/partitions").ok()?;
    table
        .lines()
        .find_map(|line| match Vec::from_iter(line.split_whitespace())[..] {
            [first, second, _, name] if first == major && second == minor => Some(name.to_owned()),
            _ => None,
        })
}

fn has_tested_options(options: &str) -> bool {
    let has = |wanted: &str| options.lines().any(|option| option == wanted);
    has("data=ordered") && has("barrier") && has("delalloc") && !has("dax") && !has("dax=always")
}

/// The feature shows only in that each sync is counted, as a fast commit or as ineligible for one.
fn lacks_fast_commit(counts: &str) -> bool {
    ["0 commits", "0 ineligible"]
        .iter()
        .all(|zero| counts.lines().any(|line| line == *zero))
}
