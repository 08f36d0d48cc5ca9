//! What a read tells beside its bytes: when they reached this host, which may be long before a
//! worker reads them, and how many more are waiting.
//!
//! The kernel stamps each packet by the wall clock, and a read gives the stamp of the last one that
//! it touches. A time from here may be too late, as when packets were merged, but never too early,
//! so a request is never taken for older than it is.

use std::cell::Cell;
use std::io;
use std::mem::MaybeUninit;
use std::net::TcpStream;
use std::os::fd::AsRawFd;
use std::time::{Duration, Instant, SystemTime};

/// A wall clock that has moved by more than this against the steady one has been set.
const TOLERANCE: Duration = Duration::from_micros(20);

/// Turns stamps into steady time. Those from before the wall clock was last set are not believed.
pub(in crate::io) struct StampClock {
    /// One moment by both clocks, after which the wall clock has not been set.
    origin: Cell<(SystemTime, Instant)>,
}

/// The wall clock is read first, so that a delay in between makes times late.
fn read_clocks() -> (SystemTime, Instant) {
    let read = || (Instant::now(), SystemTime::now(), Instant::now());
    let mut tries = std::iter::repeat_with(read).take(3);
    let prompt = tries.find(|&(before, _, after)| after - before < TOLERANCE / 4);
    let (_, wall, steady) = prompt.unwrap_or_else(read);
    (wall, steady)
}

impl StampClock {
    pub(in crate::io) fn new() -> Self {
        Self {
            origin: Cell::new(read_clocks()),
        }
    }

    fn convert(&self, stamp: Option<SystemTime>, now: (SystemTime, Instant)) -> Instant {
        let (wall, steady) = self.origin.get();
        let by_wall = now.0.duration_since(wall);
        if !by_wall.is_ok_and(|elapsed| elapsed.abs_diff(now.1 - steady) < TOLERANCE) {
            self.origin.set(now);
            return now.1;
        }
        let since = stamp.and_then(|stamp| stamp.min(now.0).duration_since(wall).ok());
        since.map_or(now.1, |since| steady + since)
    }
}

/// What one connection's reads have told.
#[derive(Default)]
pub(in crate::io) struct Arrivals {
    /// The stamp of the last read, if it gave one.
    stamp: Option<SystemTime>,
    /// Packets can overtake each other, but the requests of one connection must not.
    latest: Option<Instant>,
    /// The bytes that waited in the kernel at the last read or count, if none has been taken since.
    /// The stream's end may count as one.
    pub(super) unread: Cell<Option<usize>>,
}

impl Arrivals {
    /// When the last bytes came that were read.
    pub(super) fn last(&mut self, clock: &StampClock) -> Instant {
        let time = clock.convert(self.stamp, read_clocks());
        *self
            .latest
            .insert(self.latest.map_or(time, |latest| latest.max(time)))
    }

    /// Must follow a read that tells nothing.
    pub(in crate::io) fn forget(&mut self) {
        self.stamp = None;
        self.unread.set(None);
    }

    /// Reads into `buffer`, without waiting.
    pub(super) fn receive(&mut self, stream: &TcpStream, buffer: &mut [u8]) -> io::Result<usize> {
        let mut vector = libc::iovec {
            iov_base: buffer.as_mut_ptr().cast(),
            iov_len: buffer.len(),
        };
        type Controls = (Control<libc::timespec>, Control<libc::c_int>);
        // SAFETY: both hold only integers and pointers, for which all zeroes is a value.
        let (mut message, mut controls): (libc::msghdr, Controls) =
            unsafe { MaybeUninit::zeroed().assume_init() };
        (message.msg_iov, message.msg_iovlen) = (&raw mut vector, 1);
        message.msg_control = (&raw mut controls).cast();
        message.msg_controllen = size_of::<Controls>() as _;
        // SAFETY: the descriptor is open, and `message` describes `controls` and `buffer`.
        let received = unsafe { libc::recvmsg(stream.as_raw_fd(), &raw mut message, 0) };
        let received = usize::try_from(received).map_err(|_| {
            let error = io::Error::last_os_error();
            let is_empty = error.kind() == io::ErrorKind::WouldBlock;
            self.unread.set(is_empty.then_some(0));
            error
        })?;
        if received > 0 {
            self.forget();
            // SAFETY: the kernel has just filled in `message`, and `controls` is still there.
            unsafe { self.note(&message) };
        }
        Ok(received)
    }

    /// # Safety
    ///
    /// `message` must be as `recvmsg` left it, and its control messages aligned and alive.
    unsafe fn note(&mut self, message: &libc::msghdr) {
        // SAFETY: the macros stay within the control messages, and each kind has data of one type,
        // for which there was room.
        unsafe {
            let mut next = libc::CMSG_FIRSTHDR(message);
            while let Some(header) = next.as_ref() {
                let data = libc::CMSG_DATA(next);
                match (header.cmsg_level, header.cmsg_type) {
                    (libc::SOL_SOCKET, libc::SCM_TIMESTAMPNS) => {
                        let time = data.cast::<libc::timespec>().read_unaligned();
                        let since = Duration::new(time.tv_sec as u64, time.tv_nsec as u32);
                        self.stamp = SystemTime::UNIX_EPOCH.checked_add(since);
                    }
                    (libc::SOL_TCP, libc::TCP_CM_INQ) => {
                        let len = data.cast::<libc::c_int>().read_unaligned();
                        self.unread.set(len.try_into().ok());
                    }
                    _ => {}
                }
                next = libc::CMSG_NXTHDR(message, next);
            }
        }
    }
}

/// Room for a control message with its data.
#[repr(C)]
struct Control<T>(libc::cmsghdr, T);

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_clock_that_is_set_never_makes_an_arrival_early() {
        let (second, hour) = (Duration::from_secs(1), Duration::from_secs(3600));
        let clock = StampClock::new();
        let (wall, steady) = clock.origin.get();
        let at = |seconds| (wall + second * seconds, steady + second * seconds);
        assert_eq!(clock.convert(Some(at(1).0), at(2)), at(1).1);
        assert_eq!(clock.convert(None, at(2)), at(2).1);

        // It is set forward between a packet and its read, and then back again.
        let ahead = |seconds| (at(seconds).0 + hour, at(seconds).1);
        assert_eq!(clock.convert(Some(at(3).0), ahead(4)), at(4).1);
        assert_eq!(clock.convert(Some(at(3).0), ahead(5)), at(5).1);
        assert_eq!(clock.convert(Some(ahead(6).0), ahead(7)), at(6).1);
        assert_eq!(clock.convert(Some(ahead(7).0), at(8)), at(8).1);
        assert_eq!(clock.convert(Some(ahead(7).0), at(9)), at(9).1);
    }
}
