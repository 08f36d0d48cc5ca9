//! Bytes that wait for a socket, held by reference wherever they already lie somewhere.

use std::collections::VecDeque;

use bytes::{Buf, Bytes};

use crate::content::Extent;

/// How many spans are laid out ahead, and so how many one system call can take.
pub(super) const SPANS_AHEAD: usize = 64;

/// Bytes that one write can take as they lie. Never empty.
pub(super) enum Span<'a> {
    Bytes(Bytes),
    Extent(Extent<'a>),
}

impl Span<'_> {
    pub(super) fn len(&self) -> usize {
        match self {
            Self::Bytes(bytes) => bytes.len(),
            Self::Extent(extent) => extent.len,
        }
    }
}

/// Drops `count` bytes that have been sent.
pub(super) fn advance(spans: &mut VecDeque<Span>, mut count: usize) {
    while let Some(span) = spans.front_mut() {
        if count < span.len() {
            match span {
                Span::Bytes(bytes) => bytes.advance(count),
                Span::Extent(extent) => {
                    extent.offset += count as u64;
                    extent.len -= count;
                    extent.memory = extent.memory.map(|memory| &memory[count..]);
                }
            }
            return;
        }
        count -= span.len();
        spans.pop_front();
    }
}
