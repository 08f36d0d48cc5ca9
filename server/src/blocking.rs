//! The threads on which the followers wait for the disk and the journal, and HTTP clients for the
//! name resolver.
//!
//! tokio's own pool lets all its threads expire, and panics if the system then refuses a new one.
//! Here a few are started with the server and stay. More come and go with the load, and when none
//! can be had, work waits for those that there are.

use std::collections::VecDeque;
use std::io;
use std::panic::{AssertUnwindSafe, catch_unwind};
use std::time::Duration;

use parking_lot::{Condvar, Mutex, MutexGuard};
use tokio::sync::oneshot;

const MAX_THREADS: usize = 512;
const KEEP_ALIVE: Duration = Duration::from_secs(10);

static POOL: Mutex<Pool> = Mutex::new(Pool {
    queue: VecDeque::new(),
    threads: 0,
    idle: 0,
});
static QUEUED: Condvar = Condvar::new();

struct Pool {
    queue: VecDeque<Box<dyn FnOnce() + Send>>,
    threads: usize,
    /// Those that have no job, which includes those that are still starting.
    idle: usize,
}

#[derive(Clone, Copy, PartialEq, Eq)]
enum Lifetime {
    Permanent,
    UntilIdle,
}

/// Starts `count` threads that never end. Must come before the first call of [`blocking`].
pub(crate) fn reserve_threads(count: usize) -> io::Result<()> {
    (0..count).try_for_each(|_| add_thread(&mut pool(), Lifetime::Permanent))
}

/// Runs blocking work off the runtime's own threads. A panic in it is an error.
pub(crate) async fn blocking<T: Send + 'static>(
    work: impl FnOnce() -> io::Result<T> + Send + 'static,
) -> io::Result<T> {
    let (reply, result) = oneshot::channel();
    submit(Box::new(move || drop(reply.send(work()))));
    let panicked = |_| Err(io::Error::other("the work panicked"));
    result.await.unwrap_or_else(panicked)
}

fn pool() -> MutexGuard<'static, Pool> {
    POOL.lock()
}

fn submit(job: Box<dyn FnOnce() + Send>) {
    let mut pool = pool();
    pool.queue.push_back(job);
    if pool.queue.len() > pool.idle && pool.threads < MAX_THREADS {
        // Failing that, a permanent thread comes to it.
        let _ = add_thread(&mut pool, Lifetime::UntilIdle);
    }
    QUEUED.notify_one();
}

fn add_thread(pool: &mut Pool, lifetime: Lifetime) -> io::Result<()> {
    std::thread::Builder::new()
        .name("forebay-follow".into())
        .spawn(move || run_jobs(lifetime))?;
    pool.threads += 1;
    pool.idle += 1;
    Ok(())
}

fn run_jobs(lifetime: Lifetime) {
    let mut state = pool();
    loop {
        QUEUED.wait_while_for(&mut state, |pool| pool.queue.is_empty(), KEEP_ALIVE);
        match state.queue.pop_front() {
            Some(job) => {
                state.idle -= 1;
                drop(state);
                let _ = catch_unwind(AssertUnwindSafe(job));
                state = pool();
                state.idle += 1;
            }
            None if lifetime == Lifetime::Permanent => {}
            None => break,
        }
    }
    state.threads -= 1;
    state.idle -= 1;
}
