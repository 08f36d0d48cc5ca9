//! Where the followers wait for the disk and the journal, and HTTP clients for the name resolver.
//!
//! tokio's pool panics if it has no thread and the system refuses it one. So a few are started with
//! the server, and none expires. When no more can be had, work waits for those that there are.

use std::io;
use std::path::Path;
use std::sync::OnceLock;
use std::time::{Duration, Instant};

use tokio::runtime::{Builder, Runtime};

const MAX_THREADS: usize = 64;

/// Only its blocking threads are used.
static POOL: OnceLock<Runtime> = OnceLock::new();

/// Sees to it that there are `count` threads. Must come before the first call of [`blocking`].
pub(crate) fn reserve_threads(count: usize) -> io::Result<()> {
    check_room_for(count)?;
    let pool = Builder::new_current_thread()
        .max_blocking_threads(MAX_THREADS)
        .thread_keep_alive(Duration::MAX)
        .thread_name("forebay-follow")
        .build()?;
    let pool = POOL.get_or_init(|| pool);
    // Each job lasts until this returns, so each needs a thread of its own.
    let (_running, stopped) = crossbeam_channel::bounded::<()>(0);
    for stopped in vec![stopped; count] {
        pool.spawn_blocking(move || stopped.recv());
    }
    Ok(())
}

/// Runs blocking work off the runtime's own threads. A panic in it is an error.
pub(crate) async fn blocking<T: Send + 'static>(
    work: impl FnOnce() -> io::Result<T> + Send + 'static,
) -> io::Result<T> {
    let pool = POOL
        .get()
        .ok_or_else(|| io::Error::other("no threads were reserved"))?;
    pool.spawn_blocking(work).await?
}

/// Fails unless `count` more threads can be had, for libraries that would panic without them.
/// Nothing else in the process may be starting threads.
pub(crate) fn check_room_for(count: usize) -> io::Result<()> {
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
