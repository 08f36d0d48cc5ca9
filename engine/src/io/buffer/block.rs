//! A run of payload, in the buffer that it arrived in.
//!
//! A block shows only what was put into it for this request. The rest of its buffer holds an
//! earlier upload's bytes, which no method outside `io` reaches.
//!
//! Writes take spans of it from the front. The bytes below the end of the last span never change
//! again; those above belong to the block alone.

use std::ops::Range;
use std::rc::Rc;

use super::pool::{Buffer, Kept};

pub(crate) struct Block {
    buffer: Rc<Buffer>,
    payload: Range<usize>,
    /// Where the last span ends.
    lent: usize,
    kept: Option<Kept>,
}

impl Block {
    /// An empty block, whose payload will begin at `position`.
    pub(in crate::io) fn new(buffer: Buffer, position: usize) -> Self {
        assert!(position <= buffer.len());
        Self {
            kept: buffer.keep(),
            buffer: Rc::new(buffer),
            payload: position..position,
            lent: 0,
        }
    }

    /// An empty block with room for `len` bytes.
    pub(crate) fn on_heap(len: usize) -> Self {
        Self::new(Buffer::on_heap(vec![0; len]), 0)
    }

    /// Says whether a request has the block, or the kernel, which gives it back without delay.
    pub(in crate::io) fn set_kept(&mut self, is_kept: bool) {
        self.kept = is_kept.then(|| self.buffer.keep()).flatten();
    }

    pub(crate) fn bytes(&self) -> &[u8] {
        self.slice(self.payload.clone())
    }

    pub(crate) fn is_pooled(&self) -> bool {
        self.buffer.is_pooled()
    }

    pub(in crate::io) fn is_registered(&self) -> bool {
        self.buffer.is_registered()
    }

    /// How much more payload would fit.
    pub(crate) fn room(&self) -> usize {
        self.buffer.len() - self.payload.end
    }

    /// Copies `bytes`, which must fit, to the payload's end.
    pub(crate) fn append(&mut self, bytes: &[u8]) {
        self.spare()[..bytes.len()].copy_from_slice(bytes);
        self.extend(bytes.len());
    }

    /// Takes the first `len` bytes off the payload.
    pub(crate) fn take_front(&mut self, len: usize) -> &[u8] {
        self.payload.start += len;
        self.slice(self.payload.start - len..self.payload.start)
    }

    pub(in crate::io) fn lent(&self) -> usize {
        self.lent
    }

    pub(in crate::io) fn slice(&self, range: Range<usize>) -> &[u8] {
        assert!(range.start <= range.end && range.end <= self.payload.end);
        // SAFETY: the range lies in the buffer, and bytes change only through `&mut self`.
        unsafe { std::slice::from_raw_parts(self.buffer.at(range.start), range.len()) }
    }

    /// The buffer from `position` to its end.
    fn unlent(&mut self, position: usize) -> &mut [u8] {
        assert!(self.lent <= position);
        // SAFETY: `at` checks the position, and no span reaches above `lent`.
        unsafe {
            std::slice::from_raw_parts_mut(self.buffer.at(position), self.buffer.len() - position)
        }
    }

    /// The room after the payload.
    pub(in crate::io) fn spare(&mut self) -> &mut [u8] {
        self.unlent(self.payload.end)
    }

    /// Counts the first `len` spare bytes as payload.
    pub(in crate::io) fn extend(&mut self, len: usize) {
        assert!(len <= self.room());
        self.payload.end += len;
    }

    /// Where in the buffer `bytes` lie, if they are a part of this block.
    pub(in crate::io) fn locate(&self, bytes: &[u8]) -> Option<Range<usize>> {
        let start = bytes
            .as_ptr()
            .addr()
            .checked_sub(self.buffer.at(0).addr())?;
        let range = start..start + bytes.len();
        (self.payload.start <= range.start && range.end <= self.payload.end).then_some(range)
    }

    /// Puts `prefix` at `position`, and the bytes of `range`, which must not move up, after it.
    /// Returns where the two lie now.
    pub(in crate::io) fn join(
        &mut self,
        position: usize,
        prefix: &[u8],
        range: Range<usize>,
    ) -> Range<usize> {
        assert!(position + prefix.len() <= range.start && range.end <= self.payload.end);
        let area = self.unlent(position);
        if position + prefix.len() != range.start {
            area.copy_within(range.start - position..range.end - position, prefix.len());
        }
        area[..prefix.len()].copy_from_slice(prefix);
        position..position + prefix.len() + range.len()
    }

    /// Gives `range` to a write. It must lie above all earlier spans.
    pub(in crate::io) fn lend(&mut self, range: Range<usize>) -> Span {
        assert!(
            self.lent <= range.start && range.start <= range.end && range.end <= self.payload.end
        );
        self.lent = range.end;
        Span {
            buffer: Rc::clone(&self.buffer),
            range,
        }
    }
}

impl From<Vec<u8>> for Block {
    fn from(bytes: Vec<u8>) -> Self {
        let mut block = Self::new(Buffer::on_heap(bytes), 0);
        block.extend(block.room());
        block
    }
}

impl AsRef<[u8]> for Block {
    fn as_ref(&self) -> &[u8] {
        self.bytes()
    }
}

impl Default for Block {
    fn default() -> Self {
        Vec::new().into()
    }
}

/// Bytes of a block that neither move nor change while this lives.
pub(in crate::io) struct Span {
    buffer: Rc<Buffer>,
    range: Range<usize>,
}

impl Span {
    pub(in crate::io) fn bytes(&self) -> &[u8] {
        // SAFETY: `lend` checked the range, and the block writes only above it.
        unsafe { std::slice::from_raw_parts(self.buffer.at(self.range.start), self.range.len()) }
    }

    pub(in crate::io) fn is_registered(&self) -> bool {
        self.buffer.is_registered()
    }
}
