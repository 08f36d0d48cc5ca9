//! Which files of an ext4 without a journal can share one sync.
//!
//! ext4 copies each change of an inode into its block of the inode table at once, and a file's sync
//! writes that whole block. So it also covers each neighbour whose bytes are written out, unless that
//! has so many extents that they take a block of their own.

use std::io;

use rustix::fs::Stat;

use crate::io::{File, read_attribute};

/// What mkfs has made by default since 2008.
const INODE_LEN: u64 = 256;
/// An attribute of this length fits in any larger inode, and not in such a one.
const TOO_LONG: usize = 100;

/// So many inodes with numbers in a row are sure to be in one block.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) struct InodeBlocks(u64);

impl Default for InodeBlocks {
    fn default() -> Self {
        Self(1)
    }
}

impl InodeBlocks {
    /// Finds out with a new `file`, since no call tells the size of an inode. `None` if it cannot.
    pub(super) fn probe(file: &File) -> io::Result<Option<Self>> {
        // An inherited list could fill a larger inode too.
        if read_attribute(file, "system.posix_acl_access")?.is_some() {
            return Ok(None);
        }
        let before = file.stat()?;
        file.set_attribute("user.forebay", &[0; TOO_LONG])?;
        let has_spilled = file.stat()?.st_blocks > before.st_blocks;
        Ok(has_spilled.then(|| Self((before.st_blksize as u64 / INODE_LEN).max(1))))
    }

    /// The number of an inode's block. Inodes count from 1.
    pub(super) fn of(self, inode: u64) -> u64 {
        inode.saturating_sub(1) / self.0
    }
}

/// What the commit needs to know of a staged file in order to make it durable.
pub(crate) struct StagedInode {
    pub(super) name: String,
    pub(super) number: u64,
    /// Whether the inode alone tells where its bytes are.
    pub(super) is_compact: bool,
    pub(super) has_one_name: bool,
}

impl StagedInode {
    /// `stat` is from before the file was labelled.
    pub(crate) fn new(name: String, stat: &Stat) -> Self {
        let data = (stat.st_size as u64).next_multiple_of((stat.st_blksize as u64).max(1));
        Self {
            name,
            number: stat.st_ino,
            is_compact: stat.st_blocks as u64 * 512 == data,
            has_one_name: stat.st_nlink == 1,
        }
    }
}
