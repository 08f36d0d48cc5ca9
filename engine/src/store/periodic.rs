//! A thread that does a job from time to time, until it is dropped.

use std::io;
use std::thread::JoinHandle;
use std::time::Duration;

use crossbeam_channel::{RecvTimeoutError, Sender, bounded};

pub(super) struct Periodic(Option<(Sender<()>, JoinHandle<()>)>);

impl Periodic {
    /// While `job` says that it has more to do, it is called again at once.
    pub(super) fn start(
        name: &str,
        interval: Duration,
        mut job: impl FnMut() -> bool + Send + 'static,
    ) -> io::Result<Self> {
        let (running, stopped) = bounded(0);
        let run = move || {
            let mut pause = interval;
            while stopped.recv_timeout(pause) == Err(RecvTimeoutError::Timeout) {
                pause = if job() { Duration::ZERO } else { interval };
            }
        };
        let thread = std::thread::Builder::new().name(name.into());
        Ok(Self(Some((running, thread.spawn(run)?))))
    }
}

impl Drop for Periodic {
    fn drop(&mut self) {
        if let Some((running, thread)) = self.0.take() {
            drop(running);
            let _ = thread.join();
        }
    }
}
