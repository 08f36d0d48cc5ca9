//! Makes the workers' threads, and chooses their back end and its operations by trying them.

use std::io;
use std::sync::Arc;
use std::thread::{self, JoinHandle};

use crossbeam_channel::{Receiver, Sender, bounded, unbounded};

use super::server::{ServerError, URING_ADVICE};
use super::worker::Worker;
use crate::ingest::Shared;
use crate::io::{Abilities, Backend, Executor, pin_thread, registration_shares, usable_cores};

/// Held by each of the server's threads. Dropping it, which a panic does too, wakes the supervisor.
pub(super) struct Alive(pub(super) Sender<()>);

impl Drop for Alive {
    fn drop(&mut self) {
        let _ = self.0.send(());
    }
}

type Step = Box<dyn FnOnce(&Executor) + Send>;

/// A worker's thread, with its runtime made, that waits for its work and ends if none comes.
pub(super) struct Waiting {
    pub(super) work: Sender<Worker>,
    pub(super) handle: JoinHandle<bool>,
}

pub(super) fn spawn_threads(
    wanted: Option<Backend>,
    shared: &Shared,
    exits: &Sender<()>,
    notices: &mut Vec<String>,
) -> Result<(Backend, Abilities, Vec<Waiting>), ServerError> {
    let on = |backend| {
        spawn_on(backend, shared, exits).map(|(abilities, threads)| (backend, abilities, threads))
    };
    let with_ring = (wanted != Some(Backend::Portable))
        .then(|| Executor::probe_uring().and_then(|()| on(Backend::Uring)));
    let ready = match with_ring {
        Some(Ok(ready)) => {
            notices.extend(registration_notice(shared));
            ready
        }
        Some(Err(cause)) if wanted.is_some() => return Err(ServerError::Uring(cause)),
        refused => {
            if let Some(Err(cause)) = refused {
                notices.push(format!("using the portable back end, because io_uring cannot be used: {cause}. {URING_ADVICE}"));
            }
            on(Backend::Portable).map_err(ServerError::Worker)?
        }
    };
    if shared.store.is_some() && ready.1.alignment.is_none() {
        notices.push(
            "the store's file system offers no O_DIRECT, so large files go through the page cache"
                .into(),
        );
    }
    let (memory, workers) = (&shared.memory, shared.counters.len());
    if memory.pools() * workers > memory.limit / 2 {
        notices.push(format!(
            "the least buffers that {workers} workers need take {} of the {} MiB of memory; use fewer workers",
            (memory.pools() * workers) >> 20,
            memory.limit >> 20
        ));
    }
    Ok(ready)
}

fn registration_notice(shared: &Shared) -> Option<String> {
    let registered: u64 = shared
        .counters
        .iter()
        .map(|counters| counters.buffers_registered.get())
        .sum();
    let all = shared.counters.len() * shared.memory.buffers;
    (registered < all as u64).then(|| {
        format!(
            "the locked-memory limit lets {registered} of {all} buffers be registered; the others cost a little more CPU. \
             To register all, raise it (ulimit -l, LimitMEMLOCK) to {} MiB",
            (all * shared.memory.buffer_len).div_ceil(1 << 20) + 4
        )
    })
}

fn spawn_on(
    backend: Backend,
    shared: &Shared,
    exits: &Sender<()>,
) -> io::Result<(Abilities, Vec<Waiting>)> {
    let (mut threads, mut steps) = (Vec::new(), Vec::new());
    let mut set_up = || {
        let cores = usable_cores();
        for index in 0..shared.counters.len() {
            let (thread, step) = spawn_one(index, backend, &cores, shared, exits)?;
            threads.push(thread);
            steps.push(step);
        }
        // Rings count against locked memory, so all are made before any buffer is registered.
        for (step, len) in steps.iter().zip(registration_shares(steps.len())) {
            run_on(step, move |executor| executor.prepare_ring(len))?;
        }
        let site = shared.store.as_ref().map(|store| store.probe_site());
        let abilities = run_on(&steps[0], move |executor| executor.probe(site.as_ref()))?;
        for step in &steps {
            let _ = step.send(Box::new(move |executor| executor.rely_on(abilities)));
        }
        Ok(abilities)
    };
    let result = set_up();
    drop(steps);
    match result {
        Ok(abilities) => Ok((abilities, threads)),
        // Another back end may need their memory and their place among the threads.
        Err(error) => {
            for Waiting { work, handle } in threads {
                drop(work);
                let _ = handle.join();
            }
            shared.counters.iter().for_each(|counters| {
                counters
                    .buffers_registered
                    .sub(counters.buffers_registered.get() as usize)
            });
            Err(error)
        }
    }
}

/// The thread runs the steps that it is sent, and takes its work once no more can come.
fn spawn_one(
    index: usize,
    backend: Backend,
    cores: &[usize],
    shared: &Shared,
    exits: &Sender<()>,
) -> io::Result<(Waiting, Sender<Step>)> {
    let (cores, exits) = (cores.to_vec(), exits.clone());
    let (memory, counters) = (
        Arc::clone(&shared.memory),
        Arc::clone(&shared.counters[index]),
    );
    let (report, reports) = bounded(1);
    let (step, steps): (_, Receiver<Step>) = unbounded();
    let (work, works): (_, Receiver<Worker>) = bounded(1);
    let main = move || {
        if let Some(&core) = cores.get(index % cores.len().max(1)) {
            pin_thread(core);
        }
        let executor = match Executor::new(backend, &cores, memory, counters) {
            Ok(executor) => executor,
            Err(error) => return report.send(Err(error)).is_ok(),
        };
        let _ = report.send(Ok(()));
        steps.into_iter().for_each(|step| step(&executor));
        let worker = works.recv().ok();
        let _alive = worker.is_some().then(|| Alive(exits));
        executor.run(async |io| match worker {
            Some(worker) => worker
                .run(io)
                .await
                .inspect_err(|error| tracing::error!("worker {index} failed: {error}"))
                .is_ok(),
            None => true,
        })
    };
    let handle = thread::Builder::new()
        .name(format!("forebay-w{index}"))
        .spawn(main)?;
    reports.recv().map_err(io::Error::other)??;
    Ok((Waiting { work, handle }, step))
}

fn run_on<T: Send + 'static>(
    thread: &Sender<Step>,
    step: impl FnOnce(&Executor) -> io::Result<T> + Send + 'static,
) -> io::Result<T> {
    let (reply, result) = bounded(1);
    let _ = thread.send(Box::new(move |executor| drop(reply.send(step(executor)))));
    result.recv().map_err(io::Error::other)?
}
