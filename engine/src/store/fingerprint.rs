//! Tells one version of a file from the others at its path, also after a backup and a restore.

use std::time::{Duration, SystemTime};

use rustix::fs::{FileType, Stat};
use serde::{Deserialize, Serialize};

/// The end of the year 9999, beyond which a date cannot be written.
const LAST_DATE: i64 = 253_402_300_799;

/// The time of the last write, within the dates that can be written.
pub(super) fn modified(stat: &Stat) -> SystemTime {
    let seconds = stat.st_mtime.clamp(0, LAST_DATE) as u64;
    SystemTime::UNIX_EPOCH + Duration::new(seconds, stat.st_mtime_nsec as u32)
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub(crate) struct Fingerprint {
    pub(super) size: u64,
    pub(super) modified: SystemTime,
}

impl Fingerprint {
    /// `None` unless it is a plain file's.
    pub(super) fn of(stat: &Stat) -> Option<Self> {
        (FileType::from_raw_mode(stat.st_mode) == FileType::RegularFile).then(|| Self {
            size: stat.st_size as u64,
            modified: modified(stat),
        })
    }

    /// Whether `found` is this file. An archive may have kept only the seconds of its time.
    pub(super) fn matches(self, found: Self) -> bool {
        let [own, other] = [self, found].map(|file| {
            let since = file.modified.duration_since(SystemTime::UNIX_EPOCH);
            since.unwrap_or_default()
        });
        self.size == found.size && (other == own || other == Duration::from_secs(own.as_secs()))
    }
}
