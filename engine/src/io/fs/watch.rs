//! Tells of the names that come and go in one folder.
//!
//! The kernel queues a change before the call that makes it returns, so a look finds every change
//! that has been made on this host.

use std::io;
use std::mem::MaybeUninit;
use std::os::fd::{AsFd, AsRawFd, OwnedFd};

use rustix::fs::inotify::{self, CreateFlags, ReadFlags, WatchFlags};
use rustix::io::Errno;

use super::dir::Dir;

pub(crate) struct Watch(OwnedFd);

impl Watch {
    pub(crate) fn new(dir: &Dir) -> io::Result<Self> {
        let queue = inotify::init(CreateFlags::NONBLOCK | CreateFlags::CLOEXEC)?;
        // The folder's own path could have come to lead elsewhere.
        let path = format!("/proc/self/fd/{}", dir.as_fd().as_raw_fd());
        let changes = WatchFlags::CREATE | WatchFlags::DELETE | WatchFlags::MOVE;
        inotify::add_watch(&queue, path, changes)?;
        Ok(Self(queue))
    }

    /// Shows `visit` each name that has come since the last call, and counts those and all that have
    /// gone. It fails if some were lost, or the folder has been removed.
    pub(crate) fn each_new_name(
        &self,
        mut visit: impl FnMut(&[u8]) -> io::Result<()>,
    ) -> io::Result<usize> {
        let mut buffer = [MaybeUninit::uninit(); 16 << 10];
        let (mut events, mut count) = (inotify::Reader::new(&self.0, &mut buffer), 0);
        loop {
            let event = match events.next() {
                Err(Errno::WOULDBLOCK) => return Ok(count),
                other => other?,
            };
            // Only the events that end a watch, or tell of a full queue, have no name.
            let lost = || io::Error::other("the folder's changes are not all known");
            let name = event.file_name().ok_or_else(lost)?;
            if (event.events()).intersects(ReadFlags::CREATE | ReadFlags::MOVED_TO) {
                visit(name.to_bytes())?;
            }
            count += 1;
        }
    }
}
