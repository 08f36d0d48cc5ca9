//! What the kernel's errors mean for the caller.

use std::io::{self, ErrorKind};

use rustix::io::Errno;

/// The kernel's own codes for a call that a signal has cut short. A system call never returns
/// them, but an operation in a ring does when the process is stopped.
const RESTART: std::ops::RangeInclusive<i32> = 512..=516;

/// A failure, with the file or folder that it concerns.
#[derive(Debug, thiserror::Error)]
#[error("{place}: {cause}")]
struct Located {
    place: String,
    cause: io::Error,
}

/// Says where `error` happened, unless it says so already. Its kind and its [`errno`] stay.
pub(super) fn locate(error: impl Into<io::Error>, place: impl FnOnce() -> String) -> io::Error {
    let cause = error.into();
    match located(&cause) {
        Some(_) => cause,
        None => {
            let place = place();
            io::Error::new(cause.kind(), Located { place, cause })
        }
    }
}

fn located(error: &io::Error) -> Option<&Located> {
    error.get_ref()?.downcast_ref()
}

/// The error without its place, for those who must not learn another request's path.
pub(crate) fn bare(error: &io::Error) -> &io::Error {
    located(error).map_or(error, |located| &located.cause)
}

pub(crate) fn errno(error: &io::Error) -> Option<Errno> {
    Errno::from_io_error(bare(error))
}

/// Whether the operation did nothing, for a reason that is not the file's or the socket's: a
/// signal, a full queue, or no kernel thread to run it on.
pub(super) fn is_transient(error: &io::Error) -> bool {
    bare(error)
        .raw_os_error()
        .is_some_and(|code| RESTART.contains(&code))
        || matches!(
            errno(error),
            Some(Errno::INTR | Errno::AGAIN | Errno::CANCELED)
        )
}

/// For a read from a socket, which is tried again when the socket is next ready.
pub(super) fn as_would_block(error: io::Error) -> io::Error {
    match is_transient(&error) {
        true => ErrorKind::WouldBlock.into(),
        false => error,
    }
}

/// Whether a socket's error comes from the client or the network, and not from this host.
pub(crate) fn is_peers_fault(error: &io::Error) -> bool {
    match Errno::from_io_error(error) {
        Some(errno) => matches!(
            errno,
            Errno::CONNRESET
                | Errno::CONNABORTED
                | Errno::CONNREFUSED
                | Errno::NOTCONN
                | Errno::PIPE
                | Errno::TIMEDOUT
                | Errno::HOSTUNREACH
                | Errno::HOSTDOWN
                | Errno::NETUNREACH
                | Errno::NETDOWN
                | Errno::NETRESET
        ),
        None => matches!(
            error.kind(),
            ErrorKind::InvalidData | ErrorKind::UnexpectedEof
        ),
    }
}

/// One failure often has to be told more than once, and an `io::Error` cannot be cloned.
pub(crate) fn duplicate(error: &io::Error) -> io::Error {
    if let Some(Located { place, cause }) = located(error) {
        return locate(duplicate(cause), || place.clone());
    }
    error.raw_os_error().map_or_else(
        || io::Error::new(error.kind(), error.to_string()),
        io::Error::from_raw_os_error,
    )
}
