//! The bytes of one read, in the pool buffer that they arrived in.
//!
//! A block shows only what was put into it for this request. The rest of its buffer holds an
//! earlier upload's bytes, and no method reaches them.

use std::cell::Cell;
use std::ops::Range;

use super::pool::Buffer;

pub(crate) struct Block {
    buffer: Buffer,
    /// Moves down, never up, as bytes are put in front.
    start: Cell<usize>,
    received: Range<usize>,
}

impl Block {
    pub(super) fn new(buffer: Buffer, received: Range<usize>) -> Self {
        Self {
            buffer,
            start: Cell::new(received.start),
            received,
        }
    }

    /// The bytes that the read delivered.
    pub(crate) fn bytes(&self) -> &[u8] {
        self.slice(self.received.clone())
    }

    pub(super) fn slice(&self, span: Range<usize>) -> &[u8] {
        assert!(self.start.get() <= span.start && span.start <= span.end);
        assert!(span.end <= self.received.end);
        // SAFETY: the span lies in the buffer, at or above `start`, where nothing writes any more.
        unsafe { std::slice::from_raw_parts(self.buffer.at(span.start), span.len()) }
    }

    /// Where in the buffer `bytes` lie, if they are a part of this block.
    pub(super) fn locate(&self, bytes: &[u8]) -> Option<Range<usize>> {
        let start = bytes
            .as_ptr()
            .addr()
            .checked_sub(self.buffer.at(0).addr())?;
        let span = start..start + bytes.len();
        (self.received.start <= span.start && span.end <= self.received.end).then_some(span)
    }

    /// Copies `bytes` to end at `position`, if the block starts there and they fit before it.
    pub(super) fn prepend(&self, position: usize, bytes: &[u8]) -> bool {
        if position != self.start.get() || position < bytes.len() {
            return false;
        }
        let start = position - bytes.len();
        // SAFETY: the target lies in the buffer below `start`, a part that has never been lent to
        // a slice or to the kernel, so `bytes` cannot overlap it either.
        unsafe {
            self.buffer
                .at(start)
                .copy_from_nonoverlapping(bytes.as_ptr(), bytes.len())
        };
        self.start.set(start);
        true
    }

    pub(super) fn is_registered(&self) -> bool {
        self.buffer.is_registered()
    }
}
