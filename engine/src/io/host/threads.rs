//! A worker's threads for system calls that may wait for the disk.
//!
//! There is always one, and more are made while jobs wait and the host allows it. Each lane has its
//! own share of them, so that a disk which takes no writes does not hold up reads.

use std::cell::RefCell;
use std::collections::VecDeque;
use std::io;
use std::panic::{AssertUnwindSafe, catch_unwind};
use std::rc::Rc;
use std::sync::Arc;
use std::thread::{self, Thread};
use std::time::{Duration, Instant};

use parking_lot::{Condvar, Mutex, MutexGuard};
use tokio::sync::{Notify, oneshot};

use super::limits::defer_to_worker;

const IDLE_LIFE: Duration = Duration::from_secs(10);

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum Lane {
    /// Changes nothing on the disk.
    Read,
    /// Makes a file, and seldom waits. One thread does all of these in a row, for one wake-up.
    Create,
    /// Any other change.
    Write,
    /// Closes a file, which can free blocks.
    Close,
    /// Reads a whole folder, which may take a second of CPU.
    List,
}

/// The jobs of each lane that may run at once.
const WIDTHS: [usize; 5] = [16, 1, 32, 1, 2];
const CLOSES_PER_THREAD: usize = 64;
/// Files whose closing can wait share one job: so many, or those of so long.
const CLOSE_BATCH: usize = 32;
const CLOSE_DELAY: Duration = Duration::from_millis(100);

type BlockingCall = Box<dyn FnOnce() + Send>;

#[derive(Default)]
struct Roster {
    queues: [VecDeque<BlockingCall>; WIDTHS.len()],
    running: [usize; WIDTHS.len()],
    threads: usize,
    /// Threads that sleep. The last is woken first, since it is in the cache, and so the others end.
    idle: Vec<Thread>,
    /// Threads that have been woken or started, and have yet to look for a job.
    coming: usize,
    is_closed: bool,
}

impl Roster {
    fn startable(&self, lane: usize) -> usize {
        let waiting = self.queues[lane].len();
        // Descriptors must not pile up behind one close that waits.
        let extra = if lane == Lane::Close as usize {
            (waiting / CLOSES_PER_THREAD).min(WIDTHS[Lane::Read as usize])
        } else {
            0
        };
        waiting.min((WIDTHS[lane] + extra).saturating_sub(self.running[lane]))
    }

    /// Up to `count` sleeping threads, for the caller to unpark.
    fn wake(&mut self, count: usize) -> Vec<Thread> {
        let waking = self.idle.split_off(self.idle.len().saturating_sub(count));
        self.coming += waking.len();
        waking
    }

    fn start(&mut self) -> Option<(usize, BlockingCall)> {
        let lane = (0..WIDTHS.len()).find(|&lane| self.startable(lane) > 0)?;
        self.running[lane] += 1;
        Some((lane, self.queues[lane].pop_front()?))
    }
}

#[derive(Default)]
pub(in crate::io) struct ThreadPool {
    roster: Mutex<Roster>,
    ended: Condvar,
}

impl ThreadPool {
    /// Wakes no thread, so a `dispatch` must follow.
    pub(in crate::io) fn push(&self, lane: Lane, job: impl FnOnce() + Send + 'static) {
        let mut roster = self.roster.lock();
        if roster.is_closed {
            drop(roster);
            return job();
        }
        roster.queues[lane as usize].push_back(Box::new(job));
    }

    /// Finds threads for the jobs that have come since the last call.
    pub(in crate::io) fn dispatch(self: &Arc<Self>) {
        let mut roster = self.roster.lock();
        let startable: usize = (0..WIDTHS.len()).map(|lane| roster.startable(lane)).sum();
        let wanted = startable.saturating_sub(roster.coming);
        let waking = roster.wake(wanted);
        drop(roster);
        waking.iter().for_each(Thread::unpark);
        // Where the host allows no more threads, the jobs wait for those that there are.
        let _ = (waking.len()..wanted).try_for_each(|_| self.add_thread());
    }

    /// The first thread stays, since the host may refuse any later one.
    fn add_thread(self: &Arc<Self>) -> io::Result<()> {
        let (mut roster, pool) = (self.roster.lock(), Arc::clone(self));
        let (thread, stays) = (
            thread::Builder::new().name("forebay-disk".into()),
            roster.threads == 0,
        );
        thread.spawn(move || pool.serve(stays))?;
        (roster.threads, roster.coming) = (roster.threads + 1, roster.coming + 1);
        Ok(())
    }

    fn serve(&self, stays: bool) {
        defer_to_worker();
        let mut roster = self.roster.lock();
        loop {
            roster.coming -= 1;
            while let Some((lane, job)) = roster.start() {
                // Whoever waits for a job that panics sees its channel close.
                let _ = MutexGuard::unlocked(&mut roster, || catch_unwind(AssertUnwindSafe(job)));
                roster.running[lane] -= 1;
            }
            if roster.is_closed || !sleep(&mut roster, stays) {
                break;
            }
        }
        roster.threads -= 1;
        self.ended.notify_all();
    }
}

/// False if the thread should end, since nobody has woken it for a long time.
fn sleep(roster: &mut MutexGuard<'_, Roster>, stays: bool) -> bool {
    let (own, since) = (thread::current(), Instant::now());
    roster.idle.push(own.clone());
    while let Some(place) = roster.idle.iter().rposition(|idle| idle.id() == own.id()) {
        if !stays && since.elapsed() >= IDLE_LIFE {
            roster.idle.remove(place);
            return false;
        }
        MutexGuard::unlocked(roster, || thread::park_timeout(IDLE_LIFE));
    }
    true
}

pub(in crate::io) struct Threads {
    pub(in crate::io) pool: Arc<ThreadPool>,
    /// Asks for a `dispatch`.
    bell: Rc<Notify>,
    unclosed: RefCell<Vec<std::fs::File>>,
    has_unclosed: Notify,
}

thread_local! {
    /// Those of the worker that runs on this thread.
    static OWN: RefCell<Option<Rc<Threads>>> = const { RefCell::new(None) };
}

impl Threads {
    /// Starts the calling worker's first thread.
    pub(in crate::io) fn start(bell: Rc<Notify>) -> io::Result<Rc<Self>> {
        let pool = Arc::<ThreadPool>::default();
        pool.add_thread()?;
        let threads = Rc::new(Self {
            pool,
            bell,
            unclosed: RefCell::default(),
            has_unclosed: Notify::new(),
        });
        OWN.set(Some(Rc::clone(&threads)));
        Ok(threads)
    }

    /// Runs `job` whether or not anyone waits for it.
    pub(in crate::io) fn detach(&self, lane: Lane, job: impl FnOnce() + Send + 'static) {
        self.pool.push(lane, job);
        self.bell.notify_one();
    }

    /// Closes the files that have waited in vain for a full batch.
    pub(in crate::io) async fn close_stragglers_forever(self: Rc<Self>) {
        loop {
            self.has_unclosed.notified().await;
            tokio::time::sleep(CLOSE_DELAY).await;
            self.close_batch();
        }
    }

    fn close_batch(&self) {
        let files = self.unclosed.take();
        if !files.is_empty() {
            self.detach(Lane::Close, move || drop(files));
        }
    }

    /// Waits until all jobs are done. Later ones are run by their caller.
    pub(in crate::io) fn close(&self) {
        OWN.set(None);
        self.close_batch();
        let mut roster = self.pool.roster.lock();
        roster.is_closed = true;
        roster.wake(usize::MAX).iter().for_each(Thread::unpark);
        let ended = &self.pool.ended;
        ended.wait_while(&mut roster, |roster| roster.threads > 0);
    }
}

pub(in crate::io) fn panicked<T>(_: oneshot::error::RecvError) -> io::Result<T> {
    Err(io::Error::other("a disk thread's job panicked"))
}

/// Closes `file`, on another thread if this one is a worker's. Even one that was only read may have
/// been deleted, and then the last close frees its blocks.
pub(in crate::io) fn close_file(file: std::fs::File, can_wait: bool) {
    let Ok(Some(threads)) = OWN.try_with(|own| own.borrow().clone()) else {
        return;
    };
    if !can_wait {
        return threads.detach(Lane::Close, move || drop(file));
    }
    threads.unclosed.borrow_mut().push(file);
    let count = threads.unclosed.borrow().len();
    match count {
        1 => threads.has_unclosed.notify_one(),
        CLOSE_BATCH => threads.close_batch(),
        _ => {}
    }
}
