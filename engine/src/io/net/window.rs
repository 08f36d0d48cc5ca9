//! A socket's receive buffer: how large it may grow, and how full it must be to wake its reader.
//!
//! When the disk is slow every client fills its buffer, and a container is charged for all of it.
//! So whatever a buffer has beyond its first size is drawn from a budget. The kernel tunes a buffer
//! only while the budget could bear the largest size; otherwise it is locked.

use std::net::TcpStream;
use std::sync::{Arc, OnceLock};

use socket2::SockRef;

use super::sockopt::{lock_receive_buffer, set_low_water};
use crate::io::host::memory::Memory;

/// From this size on, a read can make the kernel grow the receive buffer by much.
const LARGE_READ: usize = 32 << 10;

/// The first and the largest size of a receive buffer.
fn kernel_sizes() -> (usize, usize) {
    static SIZES: OnceLock<(usize, usize)> = OnceLock::new();
    let read = || {
        let text = std::fs::read_to_string("/proc/sys/net/ipv4/tcp_rmem").ok()?;
        let mut sizes = text.split_whitespace().skip(1).map(str::parse);
        Some((sizes.next()?.ok()?, sizes.next()?.ok()?))
    };
    *SIZES.get_or_init(|| read().unwrap_or((128 << 10, 32 << 20)))
}

/// The most bytes that may wait in a receive buffer of `size` without slowing a link that has
/// `in_flight` on their way.
///
/// At least half of the buffer is window. If the window closed short of the mark, both ends would
/// wait for timers. And where the link can fill the window, each waiting byte is one less in flight.
pub(super) fn highest_mark(size: usize, in_flight: usize) -> usize {
    (size / 2)
        .saturating_sub(3 * in_flight)
        .clamp(size / 64, size / 4)
}

pub(in crate::io) struct Window {
    memory: Arc<Memory>,
    /// The buffer's size when it was last looked at.
    size: usize,
    /// The share of the budget.
    drawn: usize,
    /// The largest size that the kernel has been asked for.
    asked: usize,
    /// The bytes that have been read since it was last looked at.
    unmeasured: usize,
    is_locked: bool,
    low_water: usize,
}

impl Window {
    pub(super) fn new(memory: &Arc<Memory>) -> Self {
        Self {
            memory: Arc::clone(memory),
            size: kernel_sizes().0,
            drawn: 0,
            asked: 0,
            unmeasured: 0,
            is_locked: false,
            low_water: 1,
        }
    }

    pub(super) fn has_grown(&self) -> bool {
        self.drawn > 0
    }

    pub(super) fn set_low_water(&mut self, stream: &TcpStream, len: usize) {
        if len != self.low_water {
            self.low_water = len;
            set_low_water(stream, len);
        }
    }

    /// Grows the buffer towards `wanted` bytes, and returns its size.
    pub(super) fn grow(&mut self, stream: &TcpStream, wanted: usize) -> usize {
        // Each client leaves most of what is free to those that come later.
        let wanted = wanted.min(self.memory.sockets.free() / 16);
        let known = self.size.max(self.asked);
        // The kernel adds up to as much again for its own overhead.
        if wanted > known + known / 8 && self.draw(2 * wanted, 0) {
            self.asked = wanted;
            self.lock(stream, false);
            // Unlike SO_RCVBUF, the mark is not capped at a few hundred KiB.
            self.set_low_water(stream, wanted);
            self.measure(stream);
        }
        self.size
    }

    /// Must come before a read of up to `len` bytes, which is when the kernel tunes.
    pub(in crate::io) fn before_read(&mut self, stream: &TcpStream, len: usize) {
        if len < LARGE_READ {
            return;
        }
        let headroom = kernel_sizes().1.saturating_sub(self.size);
        let is_allowed = self.draw(headroom, self.memory.sockets.total / 4);
        self.lock(stream, !is_allowed);
    }

    /// Must follow that read, which has brought `len` bytes.
    pub(in crate::io) fn after_read(&mut self, stream: &TcpStream, len: usize) {
        self.unmeasured += len;
        match self.unmeasured >= LARGE_READ {
            true => self.measure(stream),
            false => self.settle(),
        }
    }

    fn measure(&mut self, stream: &TcpStream) {
        self.unmeasured = 0;
        self.size = SockRef::from(stream)
            .recv_buffer_size()
            .unwrap_or(self.size);
        self.settle();
    }

    /// Makes the share of the budget just what the buffer has.
    fn settle(&mut self) {
        let extra = self.size.saturating_sub(kernel_sizes().0);
        self.memory
            .sockets
            .settle(std::mem::replace(&mut self.drawn, extra), extra);
    }

    /// Takes a silent client's buffer back to its first size, if others may need the budget. What
    /// that client sends beyond it at once is dropped, and has to be sent again.
    pub(super) fn shrink_if_scarce(&mut self, stream: &TcpStream) {
        if self.memory.sockets.is_scarce() {
            self.fix_size(stream, kernel_sizes().0);
            self.asked = 0;
            self.measure(stream);
        }
    }

    fn draw(&mut self, bytes: usize, reserve: usize) -> bool {
        let is_drawn = self.memory.sockets.try_draw(bytes, reserve);
        self.drawn += if is_drawn { bytes } else { 0 };
        is_drawn
    }

    fn lock(&mut self, stream: &TcpStream, is_locked: bool) {
        if is_locked != self.is_locked {
            self.is_locked = is_locked;
            if lock_receive_buffer(stream, is_locked).is_err() && is_locked {
                self.fix_size(stream, self.size);
            }
        }
    }

    fn fix_size(&mut self, stream: &TcpStream, size: usize) {
        // The kernel doubles it.
        let _ = SockRef::from(stream).set_recv_buffer_size(size / 2);
        self.is_locked = true;
    }
}

impl Drop for Window {
    fn drop(&mut self) {
        self.memory.sockets.settle(self.drawn, 0);
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn the_mark_stays_far_below_the_window_and_yields_to_a_long_link() {
        assert_eq!(highest_mark(1 << 20, 0), 256 << 10);
        assert_eq!(highest_mark(6 << 20, 3 << 20), 96 << 10);
    }
}
