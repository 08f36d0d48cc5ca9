//! How much of what was sent to a client the kernel still holds.
//!
//! A socket counts as writable only when a third of its buffer is free, and that can be megabytes.
//! Until then this is the only sign that a slow client is reading at all.

use std::net::TcpStream;
use std::os::fd::AsRawFd;
use std::sync::Arc;

use super::socket::Socket;

/// Can be asked while a send has the socket.
#[derive(Clone)]
pub(crate) struct Backlog(Arc<TcpStream>);

impl Socket {
    pub(crate) fn backlog(&self) -> Backlog {
        Backlog(Arc::clone(self.stream()))
    }
}

impl Backlog {
    /// The bytes that the client has not acknowledged.
    pub(crate) fn bytes(&self) -> usize {
        let mut len: libc::c_int = 0;
        // SAFETY: the descriptor is open, and this request writes one int. A failure leaves it 0.
        unsafe { libc::ioctl(self.0.as_raw_fd(), libc::TIOCOUTQ, &raw mut len) };
        len as usize
    }
}
