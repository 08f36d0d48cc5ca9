//! The SIMD search for the bytes that every delimiter in force starts with.
//!
//! `memmem` is fastest over long distances with the whole needle, but beyond 32 bytes it confirms
//! each match a byte at a time. So where matches may be close together, as in small fields and in
//! data full of near-delimiters, the needle's first 32 bytes are looked for instead.

use memchr::{memmem::Finder, memrchr};

const NEAR_NEEDLE_BYTES: usize = 32;
const NEAR_BYTES: usize = 1024;

#[derive(Debug)]
pub(super) struct Search {
    near: Finder<'static>,
    far: Finder<'static>,
}

impl Search {
    /// The needle's first byte must occur nowhere else in it.
    pub(super) fn new(needle: &[u8]) -> Self {
        Self {
            near: Finder::new(&needle[..needle.len().min(NEAR_NEEDLE_BYTES)]).into_owned(),
            far: Finder::new(needle).into_owned(),
        }
    }

    /// What the bytes at every find start with.
    pub(super) fn prefix(&self) -> &[u8] {
        self.near.needle()
    }

    /// A place that starts with the prefix, and that no whole needle comes before.
    #[inline(always)]
    pub(super) fn find(&self, input: &[u8]) -> Option<usize> {
        let near = &input[..input.len().min(NEAR_BYTES + NEAR_NEEDLE_BYTES)];
        self.near
            .find(near)
            .or_else(|| Some(NEAR_BYTES + self.far.find(input.get(NEAR_BYTES..)?)?))
    }

    /// Where a needle starts that the end of `input` cuts short.
    pub(super) fn find_cut(&self, input: &[u8]) -> Option<usize> {
        let needle = self.far.needle();
        let tail = input.len().saturating_sub(needle.len() - 1);
        let at = tail + memrchr(needle[0], &input[tail..])?;
        needle.starts_with(&input[at..]).then_some(at)
    }

    pub(super) fn memory(&self) -> usize {
        size_of::<Self>() + self.near.needle().len() + self.far.needle().len()
    }
}
