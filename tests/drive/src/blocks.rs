//! A drive's contents: what is stable, and the writes that only its cache holds.

use std::collections::HashMap;

const BLOCK_LEN: usize = 4096;

/// A block is written whole or not at all. `None` is one of zeros.
type Block = Option<Box<[u8; BLOCK_LEN]>>;

#[derive(Default)]
pub(crate) struct Blocks {
    stable: HashMap<u64, Block>,
    /// Each version of a block since the last flush, oldest first.
    cached: HashMap<u64, Vec<Block>>,
}

/// The blocks that `len` bytes at `offset` touch: each one's number, and its range of them.
fn pieces(offset: u64, len: usize) -> impl Iterator<Item = (u64, std::ops::Range<usize>)> {
    let (unit, end) = (BLOCK_LEN as u64, offset + len as u64);
    (offset / unit..end.div_ceil(unit)).map(move |number| {
        let start = number * unit;
        let range = offset.saturating_sub(start) as usize..(end - start).min(unit) as usize;
        (number, range)
    })
}

impl Blocks {
    fn latest(&self, number: u64) -> &[u8; BLOCK_LEN] {
        let cached = self.cached.get(&number).and_then(|all| all.last());
        let block = cached.or(self.stable.get(&number));
        block.and_then(Option::as_deref).unwrap_or(&[0; BLOCK_LEN])
    }

    pub(crate) fn read(&self, offset: u64, len: usize) -> Vec<u8> {
        let mut bytes = Vec::with_capacity(len);
        for (number, range) in pieces(offset, len) {
            bytes.extend_from_slice(&self.latest(number)[range]);
        }
        bytes
    }

    pub(crate) fn write(&mut self, offset: u64, mut bytes: &[u8]) {
        for (number, range) in pieces(offset, bytes.len()) {
            let (own, rest) = bytes.split_at(range.len());
            let mut block = Box::new(*self.latest(number));
            block[range].copy_from_slice(own);
            let block = (*block != [0; BLOCK_LEN]).then_some(block);
            self.cached.entry(number).or_default().push(block);
            bytes = rest;
        }
    }

    pub(crate) fn flush(&mut self) {
        for (number, mut versions) in self.cached.drain() {
            self.stable.insert(number, versions.pop().flatten());
        }
    }

    /// Empties the cache. A share of its blocks survives, each in any one of its versions.
    pub(crate) fn lose_cache(&mut self, seed: u64) {
        let mut dice = fastrand::Rng::with_seed(seed);
        let share = [0.0, 0.1, 0.5, 0.9, 0.5, 0.99, 0.5][(seed % 7) as usize];
        let mut cached = Vec::from_iter(self.cached.drain());
        cached.sort_by_key(|(number, _)| *number);
        for (number, mut versions) in cached {
            if dice.f64() < share {
                let survivor = versions.swap_remove(dice.usize(..versions.len()));
                self.stable.insert(number, survivor);
            }
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_cut_spares_what_was_flushed_and_only_some_of_the_rest() {
        let mut outcomes = std::collections::BTreeSet::new();
        for seed in 0..200 {
            let mut blocks = Blocks::default();
            blocks.write(4094, b"kept");
            blocks.flush();
            blocks.write(9000, b"old");
            blocks.write(9000, b"new");
            assert_eq!(blocks.read(9000, 3), b"new");
            blocks.lose_cache(seed);
            assert_eq!(blocks.read(4093, 6), b"\0kept\0");
            outcomes.insert(blocks.read(9000, 3));
        }
        assert!(outcomes.iter().eq([b"\0\0\0", b"new", b"old"]));
    }
}
