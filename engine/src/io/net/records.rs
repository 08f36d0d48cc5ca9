//! Where a socket's stream stands between TLS records, so that reads can end where records do.
//! On a plain socket it stays as it began.

use crate::io::tls::HEADER_LEN;

/// Shorter records are not worth cutting a read for.
const MIN_REGULAR: usize = 4096;

#[derive(Default)]
pub(super) struct Records {
    /// What has been read of the next record, and its whole length once its header has.
    pub(super) partial: Vec<u8>,
    pub(super) len: Option<usize>,
    /// The length of the one before. A sender in full flow keeps to one length.
    pub(super) last_len: usize,
}

impl Records {
    /// The fewest bytes that complete a record which has begun.
    pub(super) fn missing(&self) -> usize {
        match self.partial.len() {
            0 => 0,
            arrived => self.len.unwrap_or(HEADER_LEN).saturating_sub(arrived),
        }
    }

    /// The bytes up to the likely end of the next record.
    pub(super) fn to_next_end(&self) -> usize {
        self.len
            .unwrap_or(self.last_len)
            .saturating_sub(self.partial.len())
    }

    /// The longest read of at most `len` bytes that is likely to end with a record, or else `len`.
    pub(super) fn round_down(&self, len: usize) -> usize {
        match len.checked_sub(self.to_next_end()) {
            Some(beyond) if self.last_len >= MIN_REGULAR => len - beyond % self.last_len,
            _ => len,
        }
    }
}
