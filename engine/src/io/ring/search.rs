//! Finds the descriptor of a ring that tokio-uring makes and hides.
//!
//! The process may have other rings, which are not the engine's to make calls on. So the search only
//! reads `/proc`: the ring that appears there while tokio-uring makes one is that one.

use std::collections::BTreeSet;
use std::os::fd::RawFd;
use std::os::unix::fs::MetadataExt;
use std::path::Path;
use std::{fs, io};

use parking_lot::{Mutex, MutexGuard};

const DESCRIPTORS: &str = "/proc/thread-self/fd";
const TRIES: usize = 100;

/// Held while the engine makes a ring, so that it does not disturb a search on another thread.
pub(in crate::io) struct Making(#[expect(dead_code)] MutexGuard<'static, ()>);

impl Making {
    pub(in crate::io) fn begin() -> Self {
        static MAKING: Mutex<()> = Mutex::new(());
        Self(MAKING.lock())
    }

    /// The result of `make`, which holds one new ring, and that ring's descriptor. If the
    /// application has made a ring at the same moment, the result is dropped and made again.
    pub(in crate::io) fn find<T>(
        &self,
        mut make: impl FnMut() -> io::Result<T>,
    ) -> io::Result<(T, RawFd)> {
        for _ in 0..TRIES {
            let before = rings()?;
            let made = make()?;
            if let [&(descriptor, _)] = rings()?.difference(&before).collect::<Vec<_>>()[..] {
                return Ok((made, descriptor));
            }
        }
        Err(io::Error::other(
            "its ring cannot be told from others that this process keeps making",
        ))
    }
}

/// Each ring's descriptor, and its inode, which tells it from a closed ring that had that descriptor.
fn rings() -> io::Result<BTreeSet<(RawFd, u64)>> {
    let entries = fs::read_dir(DESCRIPTORS).map_err(|error| {
        io::Error::new(error.kind(), format!("cannot read {DESCRIPTORS}: {error}"))
    })?;
    let ring = |entry: fs::DirEntry| {
        let path = entry.path();
        if fs::read_link(&path).ok()? != Path::new("anon_inode:[io_uring]") {
            return None;
        }
        let descriptor = entry.file_name().to_str()?.parse().ok()?;
        Some((descriptor, fs::metadata(path).ok()?.ino()))
    };
    entries
        .filter_map(|entry| entry.map(ring).transpose())
        .collect()
}

#[cfg(test)]
mod tests {
    use std::os::fd::AsRawFd;

    use io_uring::IoUring;

    use super::*;

    #[test]
    fn a_ring_that_another_thread_makes_meanwhile_is_not_taken() {
        let making = Making::begin();
        let Ok(mut others) = IoUring::new(2).map(|ring| vec![ring]) else {
            return forebay_tests::skip("io_uring is refused here");
        };
        let mut tries = 0;
        let make = || {
            tries += 1;
            // The new ring gets the descriptor of one that has just been closed.
            others.clear();
            let own = IoUring::new(2)?;
            if tries < 3 {
                others.push(IoUring::new(2)?);
            }
            Ok(own)
        };
        let (own, descriptor) = making.find(make).unwrap();
        assert_eq!(descriptor, own.as_raw_fd());
    }
}
