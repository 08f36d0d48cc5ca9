//! Whether a file system takes direct writes, and in what unit.

use rustix::fs::{AtFlags, StatxFlags};

use super::dir::Dir;

const MAX_ALIGNMENT: usize = 64 << 10;

/// The unit of direct writes, or `None` where they are refused or pointless. It finds out from the
/// existing file `name`.
pub(crate) fn direct_alignment(dir: &Dir, name: &str) -> Option<usize> {
    let file = dir.open_direct(name)?;
    // tmpfs takes the flag, but has only its cache.
    if rustix::fs::fstatfs(&file).ok()?.f_type == libc::TMPFS_MAGIC as rustix::fs::FsWord {
        return None;
    }
    let stat = rustix::fs::statx(&file, "", AtFlags::EMPTY_PATH, StatxFlags::DIOALIGN).ok()?;
    if stat.stx_mask & StatxFlags::DIOALIGN.bits() != 0 && stat.stx_dio_offset_align == 0 {
        return None;
    }
    let unit = stat.stx_dio_offset_align.max(stat.stx_dio_mem_align);
    let unit = rustix::param::page_size().max(unit.max(stat.stx_blksize) as usize);
    (unit.is_power_of_two() && unit <= MAX_ALIGNMENT).then_some(unit)
}
