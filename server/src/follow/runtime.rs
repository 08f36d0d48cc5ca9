//! Starts the followers' threads, or fails with an error where the system allows too few.

use std::io;
use std::path::Path;
use std::time::{Duration, Instant};

use tokio::runtime::{Builder, Runtime};

use crate::blocking::reserve_threads;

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

/// tokio panics if it cannot start a worker, and then waits for ever for any that it did start.
fn check_room_for(count: usize) -> io::Result<()> {
    let (running, stopped) = crossbeam_channel::bounded::<()>(0);
    let start = |_| {
        let stopped = stopped.clone();
        std::thread::Builder::new().spawn(move || {
            let _ = stopped.recv();
            std::fs::read_link("/proc/thread-self")
        })
    };
    let threads: Vec<_> = (0..count).map(start).collect::<io::Result<_>>()?;
    drop(running);
    let deadline = Instant::now() + Duration::from_secs(1);
    for thread in threads {
        // A thread counts against the limit for a moment after it has been joined.
        if let Ok(Ok(task)) = thread.join() {
            while Path::new("/proc").join(&task).exists() && Instant::now() < deadline {
                std::thread::sleep(Duration::from_millis(1));
            }
        }
    }
    Ok(())
}
