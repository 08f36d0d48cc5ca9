//! Makes the workers' threads, and chooses their back end and its operations by trying them.

use std::io;
use std::sync::Arc;
use std::thread::{self, JoinHandle};

use crossbeam_channel::{Receiver, Sender, bounded};

use super::server::{ServerError, URING_ADVICE};
use super::worker::accept::Worker;
use crate::api::Shared;
use crate::io::{Abilities, Backend, Executor, pin_thread, registration_shares, usable_cores};

/// Held by each of the server's threads. Dropping it, which a panic does too, wakes the supervisor.
pub(super) struct Alive(pub(super) Sender<()>);

impl Drop for Alive {
    fn drop(&mut self) {
        let _ = self.0.send(());
    }
}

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
            (all * shared.memory.buffer_len).div_ceil(1 << 20) + 2 * shared.counters.len() + 2
        )
    })
}

/// Rings count against locked memory, so all are made before any buffer is registered.
fn spawn_on(
    backend: Backend,
    shared: &Shared,
    exits: &Sender<()>,
) -> io::Result<(Abilities, Vec<Waiting>)> {
    let abilities = Executor::probe(
        backend,
        shared.store.as_ref().map(|store| store.probe_site()),
    )?;
    let cores = usable_cores();
    let (mut threads, mut registrations) = (Vec::new(), Vec::new());
    for (index, counters) in shared.counters.iter().enumerate() {
        let (cores, exits) = (cores.clone(), exits.clone());
        let (memory, counters) = (Arc::clone(&shared.memory), Arc::clone(counters));
        let ((report, reports), (share, shares)) = (bounded(1), bounded(1));
        let (work, works): (_, Receiver<Worker>) = bounded(1);
        let main = move || {
            if let Some(&core) = cores.get(index % cores.len().max(1)) {
                pin_thread(core);
            }
            let mut executor = match Executor::new(backend, &cores, memory, counters, abilities) {
                Ok(executor) => executor,
                Err(error) => return report.send(Err(error)).is_ok(),
            };
            let _ = report.send(Ok(()));
            if let Ok(len) = shares.recv() {
                executor.register_buffers(len);
                let _ = report.send(Ok(()));
            }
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
        threads.push(Waiting { work, handle });
        reports.recv().map_err(io::Error::other)??;
        registrations.push((share, reports));
    }
    for ((share, reports), len) in registrations.iter().zip(registration_shares(threads.len())) {
        let _ = share.send(len);
        reports.recv().map_err(io::Error::other)??;
    }
    Ok((abilities, threads))
}
