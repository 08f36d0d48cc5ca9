//! Starts a server's threads, and the supervisor that stops all of them when one ends.

use std::net::TcpListener;
use std::sync::Arc;
use std::thread::{self, JoinHandle};
use std::time::Duration;

use crossbeam_channel::{Receiver, Sender, bounded, unbounded};
use tokio::sync::{mpsc, oneshot, watch};

use super::balance::Balance;
use super::server::URING_ADVICE;
use super::worker::Worker;
use super::{Builder, Server, ServerError, Stopper};
use crate::ingest::{AnyHandler, Handler, Shared};
use crate::io::{
    BUFFER_LEN, Backend, Executor, POOL_BUFFERS, bind_listeners, pin_thread, registration_shares,
    usable_cores,
};
use crate::store::{Options, Store};

/// Held by each of the server's threads. Dropping it, which a panic does too, wakes the supervisor.
struct Alive(Sender<()>);

impl Drop for Alive {
    fn drop(&mut self) {
        let _ = self.0.send(());
    }
}

impl Builder {
    /// Opens and recovers the store, binds the address and starts the workers. It needs no runtime,
    /// and may be called inside one, which it blocks for the few milliseconds that this takes.
    pub fn start(self, handler: impl Handler) -> Result<Server, ServerError> {
        start(self, Arc::new(handler))
    }
}

fn start(builder: Builder, handler: Arc<dyn AnyHandler>) -> Result<Server, ServerError> {
    let Builder {
        dir,
        address,
        workers,
        sync,
        is_spool,
        journal_retention,
        backend,
        tls,
        settings,
        seam,
    } = builder;
    let mut notices = Vec::new();
    let listen_error = |cause| ServerError::Listen { address, cause };
    let listeners = bind_listeners(address, workers).map_err(listen_error)?;
    let address = listeners
        .first()
        .map_or(Ok(address), TcpListener::local_addr)
        .map_err(listen_error)?;

    let (exits, exited) = unbounded();
    let options = Options {
        sync,
        is_spool,
        journal_retention,
        resumable_expiry: settings.resumable_expiry,
        files_url: settings.files_url.clone(),
        seam,
    };
    let opened = dir
        .as_ref()
        .map(|dir| Store::open(dir, options, &mut notices, Alive(exits.clone())))
        .transpose()?;
    let (store, closer) = opened
        .map(|(store, closer)| (Arc::new(store), closer))
        .unzip();
    notices.extend(store.iter().flat_map(|store| store.advice()));
    let counters = (0..workers).map(|_| Arc::default()).collect();
    let shared = Arc::new(Shared {
        settings,
        store,
        counters,
        connections: 0.into(),
        refusals: 0.into(),
        stopping: false.into(),
    });
    let stopper = Stopper {
        shared: Arc::clone(&shared),
        deadline: watch::Sender::new(None),
    };

    let (backend, threads) = match spawn_threads(backend, &shared, &exits, &mut notices) {
        Ok(ready) => ready,
        Err(error) => {
            closer.map(crate::store::Closer::close);
            return Err(error);
        }
    };
    let balance = Balance::new(workers);
    let (senders, inboxes): (Vec<_>, Vec<_>) =
        (0..workers).map(|_| mpsc::unbounded_channel()).unzip();
    let senders: Arc<[_]> = senders.into();
    let mut handles = Vec::new();
    for (index, ((thread, listener), inbox)) in
        threads.into_iter().zip(listeners).zip(inboxes).enumerate()
    {
        let (shared, handler, balance) = (
            Arc::clone(&shared),
            Arc::clone(&handler),
            Arc::clone(&balance),
        );
        let worker = Worker {
            index,
            listener,
            inbox,
            shared,
            handler,
            balance,
            workers: Arc::clone(&senders),
            tls: tls.clone(),
            deadline: stopper.deadline.subscribe(),
        };
        let _ = thread.work.send(worker);
        handles.push(thread.handle);
    }

    let (ending, ended) = oneshot::channel();
    let supervisor = {
        let stopper = stopper.clone();
        move || {
            let _ending = ending;
            let _ = exited.recv();
            // After an orderly stop the others are ending too. After a death this makes them.
            stopper.stop(Duration::ZERO);
            let workers_ended_well = handles
                .into_iter()
                .fold(true, |well, handle| handle.join().unwrap_or(false) & well);
            closer.is_none_or(crate::store::Closer::close) & workers_ended_well
        }
    };
    let supervisor = thread::Builder::new()
        .name("forebay-watch".into())
        .spawn(supervisor);
    let supervisor = supervisor
        .inspect_err(|_| stopper.stop(Duration::ZERO))
        .map_err(ServerError::Worker)?;
    Ok(Server {
        address,
        backend,
        notices,
        stopper,
        supervisor: Some(supervisor),
        ended,
    })
}

/// A worker's thread, with its runtime made, that waits for its work and ends if none comes.
struct Waiting {
    work: Sender<Worker>,
    handle: JoinHandle<bool>,
}

fn spawn_threads(
    wanted: Option<Backend>,
    shared: &Shared,
    exits: &Sender<()>,
    notices: &mut Vec<String>,
) -> Result<(Backend, Vec<Waiting>), ServerError> {
    if wanted != Some(Backend::Portable) {
        match Executor::probe_uring().and_then(|()| spawn_on(Backend::Uring, shared, exits)) {
            Ok(threads) => {
                let registered: u64 = shared.counters.iter().map(|counters| counters.buffers_registered.get()).sum();
                let all = (threads.len() * POOL_BUFFERS) as u64;
                if registered < all {
                    notices.push(format!(
                        "the locked-memory limit lets {registered} of {all} buffers be registered; the others cost a little more CPU. \
                         To register all, raise it (ulimit -l, LimitMEMLOCK) to {} MiB",
                        all * (BUFFER_LEN as u64 >> 20) + 4
                    ));
                }
                return Ok((Backend::Uring, threads));
            }
            Err(cause) if wanted.is_some() => return Err(ServerError::Uring(cause)),
            Err(cause) => notices.push(format!("using the portable back end, because io_uring cannot be used: {cause}. {URING_ADVICE}")),
        }
    }
    Ok((
        Backend::Portable,
        spawn_on(Backend::Portable, shared, exits).map_err(ServerError::Worker)?,
    ))
}

/// Rings count against locked memory, so all are made before any buffer is registered.
fn spawn_on(
    backend: Backend,
    shared: &Shared,
    exits: &Sender<()>,
) -> std::io::Result<Vec<Waiting>> {
    let cores = usable_cores();
    let mut threads = Vec::new();
    let mut registrations = Vec::new();
    for (index, counters) in shared.counters.iter().enumerate() {
        let (cores, counters, exits) = (cores.clone(), Arc::clone(counters), exits.clone());
        let ((report, reports), (share, shares)) = (bounded(1), bounded(1));
        let (work, works): (_, Receiver<Worker>) = bounded(1);
        let main = move || {
            if let Some(&core) = cores.get(index % cores.len().max(1)) {
                pin_thread(core);
            }
            let executor = match Executor::new(backend, &cores, counters) {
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
        reports.recv().map_err(std::io::Error::other)??;
        registrations.push((share, reports));
    }
    for ((share, _), len) in registrations.iter().zip(registration_shares(threads.len())) {
        let _ = share.send(len);
    }
    registrations
        .iter()
        .try_for_each(|(_, reports)| reports.recv().map_err(std::io::Error::other)?)?;
    Ok(threads)
}
