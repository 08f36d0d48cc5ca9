//! Starts the followers' threads, or fails with an error where the system allows too few.

use std::io;

use tokio::runtime::{Builder, Runtime};

use crate::blocking::{check_room_for, reserve_threads};

const WORKERS: usize = 2;

/// Must come before the engine's start, while nothing else in the process makes threads.
pub(super) fn start(followers: usize) -> io::Result<Runtime> {
    // Each follower keeps one waiting for the journal.
    reserve_threads(followers + 1)?;
    check_room_for(WORKERS)?;
    Builder::new_multi_thread()
        .worker_threads(WORKERS)
        .thread_name("forebay-follow")
        .enable_all()
        .build()
}
