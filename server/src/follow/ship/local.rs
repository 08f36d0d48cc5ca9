//! Finds an event's file on this disk, and never a later one.

use std::io;
use std::time::SystemTime;

use forebay_engine::{FileVersion, Follower, StorePath};

use crate::follow::mirror::LocalFile;

pub(crate) enum OnDisk {
    File(LocalFile),
    Superseded,
    Missing,
}

/// `set_aside_at` is there for an event that is replayed, which `follower` may have confirmed. Blocks.
pub(crate) fn open_local(
    follower: &Follower,
    seq: u64,
    path: &StorePath,
    set_aside_at: Option<SystemTime>,
) -> io::Result<OnDisk> {
    let Some(time) = set_aside_at.filter(|_| seq <= follower.confirmed()) else {
        return Ok(match follower.open(seq, path)? {
            FileVersion::Current(file) => OnDisk::File(LocalFile::new(file)?),
            FileVersion::Superseded => OnDisk::Superseded,
            _ => OnDisk::Missing,
        });
    };
    // The follower knows only of the later events that it has yet to confirm. Any other shows in the
    // file's time, or else in the bucket.
    Ok(match follower.open_current(path)? {
        _ if follower.pending(path)?.is_some() => OnDisk::Superseded,
        Some(file) if file.metadata()?.modified()? > time => OnDisk::Superseded,
        Some(file) => OnDisk::File(LocalFile::new(file)?),
        None => OnDisk::Missing,
    })
}
