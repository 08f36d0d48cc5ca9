//! The socket options that no crate offers.

use std::io;
use std::net::TcpStream;
use std::os::fd::AsRawFd;
use std::time::Duration;

use libc::{c_int, socklen_t};

/// `SOCK_RCVBUF_LOCK` in the kernel's headers.
const RECEIVE_LOCK: usize = 2;

fn set(stream: &impl AsRawFd, (level, name): (c_int, c_int), value: usize) -> io::Result<()> {
    let value = c_int::try_from(value).unwrap_or(c_int::MAX);
    let size = size_of_val(&value) as socklen_t;
    // SAFETY: the descriptor is open, and the pointer and size describe `value`.
    match unsafe {
        libc::setsockopt(
            stream.as_raw_fd(),
            level,
            name,
            (&raw const value).cast(),
            size,
        )
    } {
        0 => Ok(()),
        _ => Err(io::Error::last_os_error()),
    }
}

/// The kernel wakes a reader only when `len` bytes have arrived, and grows an unlocked receive
/// buffer to hold them. A refusal only brings earlier wake-ups.
pub(super) fn set_low_water(stream: &TcpStream, len: usize) {
    let _ = set(stream, (libc::SOL_SOCKET, libc::SO_RCVLOWAT), len);
}

/// Has reads tell when their bytes arrived, and how many more wait. After a refusal, the time of
/// the read stands for the first, and the second is asked for.
pub(super) fn report_arrivals(socket: &impl AsRawFd) {
    let _ = set(socket, (libc::SOL_TCP, libc::TCP_INQ), 1);
    let _ = set(socket, (libc::SOL_SOCKET, libc::SO_TIMESTAMPNS), 1);
}

/// Whether the receive buffer's size is kept from the kernel's own tuning. Linux 5.14.
pub(super) fn lock_receive_buffer(stream: &TcpStream, is_locked: bool) -> io::Result<()> {
    set(
        stream,
        (libc::SOL_SOCKET, libc::SO_BUF_LOCK),
        if is_locked { RECEIVE_LOCK } else { 0 },
    )
}

/// The round trip, as the handshake and any replies have shown it.
pub(super) fn round_trip(stream: &TcpStream) -> Duration {
    // SAFETY: the structure holds only integers.
    let mut info: libc::tcp_info = unsafe { std::mem::zeroed() };
    let mut size = size_of_val(&info) as socklen_t;
    // SAFETY: the descriptor is open, and the pointer and size describe `info`. A failure leaves it 0.
    unsafe {
        libc::getsockopt(
            stream.as_raw_fd(),
            libc::IPPROTO_TCP,
            libc::TCP_INFO,
            (&raw mut info).cast(),
            &raw mut size,
        )
    };
    Duration::from_micros(info.tcpi_rtt.into())
}
