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
    /// Waits for writes that are under way. They end together, so one thread is enough.
    Wait,
    /// Any other change.
    Write,
    /// Closes a file, which can free blocks.
    Close,
    /// Reads a whole folder, which may take a second of CPU.
    List,
}

/// The jobs of each lane that may run at once.
const WIDTHS: [usize; 6] = [16, 1, 1, 32, 1, 2];
const CLOSES_PER_THREAD: usize = 64;

type Job = Box<dyn FnOnce() + Send>;

#[derive(Default)]
struct State {
    queues: [VecDeque<Job>; WIDTHS.len()],
    running: [usize; WIDTHS.len()],
    threads: usize,
    /// Threads that sleep. The last is woken first, since it is in the cache, and so the others end.
    idle: Vec<Thread>,
    /// Threads that have been woken, and those that have yet to run.
    woken: usize,
    starting: usize,
    is_closed: bool,
}

impl State {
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
        self.woken += waking.len();
        waking
    }

    fn start(&mut self) -> Option<(usize, Job)> {
        let lane = (0..WIDTHS.len()).find(|&lane| self.startable(lane) > 0)?;
        self.running[lane] += 1;
        Some((lane, self.queues[lane].pop_front()?))
    }
}

#[derive(Default)]
struct Queue {
    state: Mutex<State>,
    ended: Condvar,
}

impl Queue {
    /// Wakes no thread. A job that calls this leaves the new one to its own thread.
    fn push(&self, lane: Lane, job: impl FnOnce() + Send + 'static) {
        let mut state = self.state.lock();
        if state.is_closed {
            drop(state);
            return job();
        }
        state.queues[lane as usize].push_back(Box::new(job));
    }

    fn add_thread(self: &Arc<Self>) -> io::Result<()> {
        let mut state = self.state.lock();
        (state.threads, state.starting) = (state.threads + 1, state.starting + 1);
        drop(state);
        let queue = Arc::clone(self);
        let thread = thread::Builder::new().name("forebay-disk".into());
        thread
            .spawn(move || queue.serve())
            .map(drop)
            .inspect_err(|_| {
                let mut state = self.state.lock();
                (state.threads, state.starting) = (state.threads - 1, state.starting - 1);
            })
    }

    fn serve(&self) {
        defer_to_worker();
        let mut state = self.state.lock();
        state.starting -= 1;
        let mut has_idled = false;
        loop {
            if let Some((lane, job)) = state.start() {
                drop(state);
                // Whoever waits for the job sees its channel close.
                let _ = catch_unwind(AssertUnwindSafe(job));
                state = self.state.lock();
                state.running[lane] -= 1;
                has_idled = false;
                continue;
            }
            // A thread that is still starting may turn out never to exist.
            if state.is_closed || (has_idled && state.threads - state.starting > 1) {
                state.threads -= 1;
                self.ended.notify_all();
                return;
            }
            (state, has_idled) = self.sleep(state);
        }
    }

    /// True if nobody has woken the thread for a long time.
    fn sleep<'a>(&'a self, mut state: MutexGuard<'a, State>) -> (MutexGuard<'a, State>, bool) {
        let (own, since) = (thread::current(), Instant::now());
        state.idle.push(own.clone());
        loop {
            drop(state);
            thread::park_timeout(IDLE_LIFE);
            state = self.state.lock();
            match state.idle.iter().position(|idle| idle.id() == own.id()) {
                None => {
                    state.woken -= 1;
                    return (state, false);
                }
                Some(place) if since.elapsed() >= IDLE_LIFE => {
                    state.idle.remove(place);
                    return (state, true);
                }
                Some(_) => {}
            }
        }
    }
}

pub(in crate::io) struct Threads {
    queue: Arc<Queue>,
    /// Asks for a `dispatch`.
    bell: Rc<Notify>,
}

thread_local! {
    /// Those of the worker that runs on this thread.
    static OWN: RefCell<Option<Rc<Threads>>> = const { RefCell::new(None) };
}

impl Threads {
    /// Starts the calling worker's first thread.
    pub(in crate::io) fn start(bell: Rc<Notify>) -> io::Result<Rc<Self>> {
        let queue = Arc::<Queue>::default();
        queue.add_thread()?;
        let threads = Rc::new(Self { queue, bell });
        OWN.set(Some(Rc::clone(&threads)));
        Ok(threads)
    }

    /// Runs `job` whether or not anyone waits for it.
    pub(in crate::io) fn detach(&self, lane: Lane, job: impl FnOnce() + Send + 'static) {
        self.queue.push(lane, job);
        self.bell.notify_one();
    }

    pub(in crate::io) fn run<T, C>(
        &self,
        lane: Lane,
        call: C,
    ) -> impl Future<Output = io::Result<T>> + use<T, C>
    where
        T: Send + 'static,
        C: FnOnce() -> io::Result<T> + Send + 'static,
    {
        let (reply, result) = oneshot::channel();
        self.detach(lane, move || drop(reply.send(call())));
        async { result.await.unwrap_or_else(panicked) }
    }

    /// Runs `begin` in `Lane::Create`, and then `wait` on its result in `Lane::Wait`. The worker is
    /// not woken in between, and a thread begins all that it can before it waits for any.
    pub(in crate::io) async fn begin_and_wait<T: Send + 'static>(
        &self,
        begin: impl FnOnce() -> io::Result<T> + Send + 'static,
        wait: impl FnOnce(T) -> io::Result<()> + Send + 'static,
    ) -> io::Result<()> {
        let ((reply, result), queue) = (oneshot::channel(), Arc::clone(&self.queue));
        self.detach(Lane::Create, move || match begin() {
            Ok(begun) => queue.push(Lane::Wait, move || drop(reply.send(wait(begun)))),
            Err(error) => drop(reply.send(Err(error))),
        });
        result.await.unwrap_or_else(panicked)
    }

    /// Finds threads for the jobs that have come since the last call.
    pub(in crate::io) fn dispatch(&self) {
        let mut state = self.queue.state.lock();
        let startable: usize = (0..WIDTHS.len()).map(|lane| state.startable(lane)).sum();
        let wanted = startable.saturating_sub(state.woken + state.starting);
        let waking = state.wake(wanted);
        drop(state);
        waking.iter().for_each(Thread::unpark);
        // Where the host allows no more threads, the jobs wait for those that there are.
        let _ = (waking.len()..wanted).try_for_each(|_| self.queue.add_thread());
    }

    /// Waits until all jobs are done. Later ones are run by their caller.
    pub(in crate::io) fn close(&self) {
        OWN.set(None);
        let mut state = self.queue.state.lock();
        state.is_closed = true;
        state.wake(usize::MAX).iter().for_each(Thread::unpark);
        let ended = &self.queue.ended;
        ended.wait_while(&mut state, |state| state.threads > 0);
    }
}

fn panicked<T>(_: oneshot::error::RecvError) -> io::Result<T> {
    Err(io::Error::other("a disk thread's job panicked"))
}

/// Closes `file`, on another thread if this one is a worker's.
pub(in crate::io) fn close_file(file: std::fs::File) {
    if let Ok(Some(threads)) = OWN.try_with(|own| own.borrow().clone()) {
        threads.detach(Lane::Close, move || drop(file));
    }
}
