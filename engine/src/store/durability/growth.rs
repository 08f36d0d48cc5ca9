//! Lets a file grow after some of its bytes have been acknowledged, on an ext4 without a journal.
//!
//! An inode holds four extents. With a fifth they all move to a block of their own, and a power cut
//! can then leave the one new and the other old. That loses acknowledged bytes in two ways: the inode
//! leads to a block that was never written, or the block has an extent beyond the inode's size, which
//! `e2fsck` removes whole. So a journal segment ends before it could need that block. A resumable
//! upload's data gets the block, and its size, before any of its bytes count.

use std::io;

use super::names::Names;
use crate::io::{File, end_of_runs, free_space, has_extent_tree};

/// A write can split a reserved run into three extents.
const MOST_RUNS: usize = 2;
/// What is tried for a segment, until the disk has so much in one or two runs.
const RESERVATIONS: [u64; 3] = [16 << 20, 1 << 20, 64 << 10];
/// So many blocks are reserved beyond any upload's end, to make more extents than the inode holds.
const ANCHORS: u64 = 5;
const FIRST_ANCHOR: u64 = 1 << 40;

impl Names {
    fn guards_extents(&self, file: &File) -> bool {
        self.are_guarded() && has_extent_tree(file)
    }

    /// Syncs a file that has grown. ext4 may pass over an inode that the kernel's writeback has marked
    /// clean and not yet written, so the inode is changed first.
    pub(crate) fn sync_grown(&self, file: &File) -> io::Result<()> {
        match self.are_guarded() {
            true => file.touch_and_sync(),
            false => file.sync(),
        }
    }

    /// The size beyond which a segment of `size` bytes must not grow, if there is one. An empty
    /// segment is given room first.
    pub(crate) fn limit_of_segment(&self, file: &File, size: u64) -> Option<u64> {
        if !self.guards_extents(file) {
            return None;
        }
        let end = || end_of_runs(file, MOST_RUNS).ok().flatten();
        let reserve = |&len: &u64| {
            // A reservation that fails leaves what it has got.
            let _ = file.as_std().set_len(0);
            file.reserve(0, len).ok().and_then(|()| end())
        };
        let spare = free_space(file).ok().flatten().unwrap_or(u64::MAX) / 64;
        let mut lengths = RESERVATIONS
            .iter()
            .filter(|&&len| size == 0 && len <= spare.max(64 << 10));
        Some(lengths.find_map(reserve).or_else(end).unwrap_or(size))
    }

    /// Moves the extents of an upload's data out of its inode, until it is truncated.
    pub(crate) fn anchor(&self, file: &File) {
        if self.guards_extents(file) {
            let reserve = |index: u64| file.reserve(FIRST_ANCHOR + (index << 20), 1);
            // If the disk is full, a write will say so.
            let _ = (0..ANCHORS).try_for_each(reserve);
        }
    }

    /// Extends an upload's data of `size` bytes by a hole, so that it can be written up to `reach`
    /// once it has been synced. False if it has no need of that.
    pub(crate) fn extend(&self, file: &File, size: u64, reach: u64) -> bool {
        let is_needed = size < reach && self.guards_extents(file);
        if is_needed {
            self.anchor(file);
            // If no file may be so long, a write will say so.
            let _ = file.as_std().set_len(reach);
        }
        is_needed
    }

    /// Frees what an upload's data of `size` bytes has beyond `len`, and gives the size that it has then.
    pub(crate) fn free_beyond(&self, file: &File, len: u64, size: u64) -> io::Result<u64> {
        match self
            .guards_extents(file)
            .then(|| file.punch(len, size - len))
        {
            Some(Ok(())) => Ok(size),
            _ => file.truncate(len).map(|()| len),
        }
    }
}
