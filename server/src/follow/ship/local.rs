//! Finds an event's file on this disk, and never a later one. All of this blocks.

use std::fs::{File, Metadata};
use std::io;
use std::time::SystemTime;

use forebay_engine::{FileVersion, Follower, StorePath};

pub(crate) enum OnDisk {
    File(File, Metadata),
    Superseded,
    Missing,
}

/// `set_aside_at` is there for an event that is replayed, which `follower` may have confirmed.
pub(crate) fn open_local(
    follower: &Follower,
    seq: u64,
    path: &StorePath,
    set_aside_at: Option<SystemTime>,
) -> io::Result<OnDisk> {
    match set_aside_at.filter(|_| seq <= follower.confirmed()) {
        Some(time) => open_set_aside(follower, path, time),
        None => open_pending(follower, seq, path),
    }
}

/// For an event that `follower` has yet to confirm.
fn open_pending(follower: &Follower, seq: u64, path: &StorePath) -> io::Result<OnDisk> {
    Ok(match follower.open(seq, path)? {
        FileVersion::Current(file) => {
            let metadata = file.metadata()?;
            OnDisk::File(file, metadata)
        }
        FileVersion::Superseded => OnDisk::Superseded,
        _ => OnDisk::Missing,
    })
}

/// For one that was set aside at `time` and has been confirmed. A later event that has been
/// confirmed too shows in the file's time, or else in the bucket.
fn open_set_aside(follower: &Follower, path: &StorePath, time: SystemTime) -> io::Result<OnDisk> {
    let file = follower.open_current(path)?;
    if follower.pending(path)?.is_some() {
        return Ok(OnDisk::Superseded);
    }
    let Some(file) = file else {
        return Ok(OnDisk::Missing);
    };
    let metadata = file.metadata()?;
    Ok(match metadata.modified()? > time {
        true => OnDisk::Superseded,
        false => OnDisk::File(file, metadata),
    })
}
