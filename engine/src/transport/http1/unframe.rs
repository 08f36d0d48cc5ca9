//! Takes a body's framing out of its bytes where they lie, so that the payload is in one piece.

use crate::http::{Framing, Malformed, Trailers};

pub(super) struct Unframer {
    pub(super) framing: Framing,
    /// The first fault in the framing. Nothing after it is payload.
    pub(super) fault: Option<Malformed>,
    pub(super) trailers: Trailers,
    /// What came after the body's end, and belongs to the next request.
    pub(super) excess: Vec<u8>,
    /// The payload found in all, and what had to move since that figure was last taken.
    pub(super) found: u64,
    pub(super) moved: usize,
}

impl Unframer {
    pub(super) fn new(framing: Framing) -> Self {
        Self {
            framing,
            fault: None,
            trailers: Trailers::default(),
            excess: Vec::new(),
            found: 0,
            moved: 0,
        }
    }

    /// Counts `len` bytes of a body that has no framing.
    pub(super) fn pass(&mut self, len: usize) {
        self.framing = Framing::Length(self.framing.least_remaining() - len as u64);
        self.found += len as u64;
    }

    /// Moves the payload in `bytes` to their front, and gives its length.
    pub(super) fn unframe(&mut self, bytes: &mut [u8]) -> usize {
        let (mut read, mut kept) = (0, 0);
        while self.fault.is_none() {
            let mut rest = &bytes[read..];
            let trailer = |byte| self.trailers.push(byte);
            let run = self.framing.next_with_trailers(&mut rest, trailer);
            let run = run.map(|run| run.map(<[u8]>::len));
            read = bytes.len() - rest.len();
            match run {
                Ok(Some(len)) => {
                    if read - len != kept {
                        bytes.copy_within(read - len..read, kept);
                        self.moved += len;
                    }
                    kept += len;
                }
                Ok(None) => {
                    self.excess.extend_from_slice(&bytes[read..]);
                    break;
                }
                Err(fault) => self.fault = Some(fault),
            }
        }
        self.found += kept as u64;
        kept
    }
}
