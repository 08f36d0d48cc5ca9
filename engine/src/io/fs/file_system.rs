//! What is known of a file system: its free space, and the order in which it makes changes durable.

use std::fs::{read_dir, read_link, read_to_string};
use std::io;
use std::os::fd::{AsFd, AsRawFd};
use std::path::Path;

const TMPFS: u32 = 0x0102_1994;
const RAMFS: u32 = 0x8584_58f6;

/// The bytes that an ordinary user can still write beside `file`, where the file system keeps count.
pub(crate) fn free_space(file: impl AsFd) -> io::Result<Option<u64>> {
    let stat = rustix::fs::fstatvfs(file)?;
    Ok((stat.f_blocks > 0).then(|| stat.f_bavail.saturating_mul(stat.f_frsize)))
}

/// Why a sync of `file` would not outlast a power cut, where its mount shows that.
pub(crate) fn why_volatile(file: impl AsFd) -> Option<&'static str> {
    if matches!(
        rustix::fs::fstatfs(&file).ok()?.f_type as u32,
        TMPFS | RAMFS
    ) {
        return Some("its file system is in memory");
    }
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
    line.rsplit(' ')
        .next()?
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
    /// Only what a sync names is sure to be durable.
    Unknown,
}

impl Log {
    /// A file must have been synced on `device` since it was mounted.
    pub(crate) fn of(device: u64) -> Self {
        Self::of_ext4(device).unwrap_or(Self::Unknown)
    }

    fn of_ext4(device: u64) -> Option<Self> {
        let (major, minor) = (rustix::fs::major(device), rustix::fs::minor(device));
        let block = read_link(format!("/sys/dev/block/{major}:{minor}")).ok()?;
        let name = block.file_name()?.to_str()?;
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
        let has_inner_journal = read_dir("/proc/fs/jbd2").ok()?.flatten().any(is_inner);
        let is_ordered = has_inner_journal
            && has_tested_options(&read("/proc/fs/ext4", "options")?)
            && lacks_fast_commit(&read("/proc/fs/ext4", "fc_info")?);
        is_ordered.then_some(Self::Ordered)
    }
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
