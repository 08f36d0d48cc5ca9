//! Memory that all of a worker's sockets read through, and that so stays in the processor's cache.
//! Nothing is left in it from one read for the next.

use std::cell::RefCell;

use crate::io::tls::MAX_RECORD;

/// Bytes that are decrypted or unframed are read in steps that stay in the processor's cache.
pub(super) const STEP: usize = 256 << 10;

pub(in crate::io) struct Scratch {
    /// A step of TLS records, after the start of one that an earlier read has brought.
    pub(super) sealed: RefCell<Box<[u8]>>,
    /// The plaintext of a small read, until it is known how much there is.
    pub(super) small: RefCell<Box<[u8]>>,
}

impl Scratch {
    pub(in crate::io) fn new() -> Self {
        let zeroes = |len| RefCell::new(vec![0; len].into());
        Self {
            sealed: zeroes(MAX_RECORD + STEP),
            small: zeroes(MAX_RECORD),
        }
    }
}
