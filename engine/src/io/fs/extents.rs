//! Where on the device a file's blocks are.

use std::io;
use std::os::fd::AsFd;

use rustix::ioctl::{Opcode, Updater, opcode};

/// As many as an inode of ext4 holds, and one more.
const MOST_LISTED: usize = 5;
/// `FS_IOC_FIEMAP`
const GET_MAP: Opcode = opcode::read_write::<MapHead>(b'f', 11);
/// `FS_EXTENT_FL`
const HAS_EXTENTS: u32 = 0x8_0000;

/// `struct fiemap`
#[repr(C)]
#[derive(Default)]
struct MapHead {
    start: u64,
    len: u64,
    flags: u32,
    mapped: u32,
    room: u32,
    reserved: u32,
}

/// `struct fiemap_extent`
#[repr(C)]
#[derive(Clone, Copy, Default)]
struct MapEntry {
    offset: u64,
    address: u64,
    len: u64,
    rest: [u64; 4],
}

#[repr(C)]
#[derive(Default)]
struct Map(MapHead, [MapEntry; MOST_LISTED]);

/// Whether the file is on ext4, and has extents in place of ext2's lists of blocks.
pub(crate) fn has_extent_tree(file: impl AsFd) -> bool {
    super::file_system::is_on_ext4(&file)
        && rustix::fs::ioctl_getflags(file).is_ok_and(|flags| flags.bits() & HAS_EXTENTS != 0)
}

/// The offset at which the file's blocks end, reserved ones included, if they lie in at most `runs`
/// unbroken runs on the device.
pub(crate) fn end_of_runs(file: impl AsFd, runs: usize) -> io::Result<Option<u64>> {
    let mut map = Map::default();
    (map.0.len, map.0.room) = (u64::MAX, MOST_LISTED as u32);
    // SAFETY: `map` has the layout that the call takes, and room for as many entries as it says.
    unsafe { rustix::ioctl::ioctl(file, Updater::<GET_MAP, Map>::new(&mut map)) }?;
    let entries = &map.1[..MOST_LISTED.min(map.0.mapped as usize)];
    let is_unbroken = |first: &MapEntry, next: &MapEntry| first.address + first.len == next.address;
    let fits = entries.len() < MOST_LISTED && entries.chunk_by(is_unbroken).count() <= runs;
    Ok(fits.then(|| entries.last().map_or(0, |last| last.offset + last.len)))
}
