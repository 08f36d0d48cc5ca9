//! Starts a server's threads, and the supervisor that stops all of them when one ends.

use std::net::TcpListener;
use std::sync::Arc;
use std::thread;
use std::time::Duration;

use crossbeam_channel::unbounded;
use tokio::sync::{mpsc, oneshot, watch};

use super::threads::{Alive, spawn_threads};
use super::worker::accept::Worker;
use super::worker::balance::Balance;
use super::worker::local::Workers;
use super::{Builder, Server, ServerError, Stopper};
use crate::api::{AnyHandler, Clients, Handler, Shared};
use crate::io::{self, Memory, bind_listeners};
use crate::store::{Live, Order, Store, StoreOptions};

impl Builder {
    /// Opens and recovers the store, binds the address and starts the workers. It needs no runtime,
    /// and may be called inside one, which it blocks for the few milliseconds that this takes.
    pub fn start(self, handler: impl Handler) -> Result<Server, ServerError> {
        start(self, Box::new(handler))
    }
}

fn start(builder: Builder, handler: Box<dyn AnyHandler>) -> Result<Server, ServerError> {
    let (address, workers, settings) = (builder.address, builder.workers, builder.settings);
    let mut notices = Vec::new();
    let listen_error = |cause| ServerError::Listen { address, cause };
    let limit = builder.memory_limit.unwrap_or_else(io::memory_limit);
    let memory = Arc::new(Memory::new(limit, workers, settings.memory_budget));
    let listeners = bind_listeners(address, workers, limit).map_err(listen_error)?;
    let address = listeners
        .first()
        .map_or(Ok(address), TcpListener::local_addr)
        .map_err(listen_error)?;

    let (exits, exited) = unbounded();
    let options = StoreOptions {
        sync: builder.sync,
        is_spool: builder.is_spool,
        journal_retention: builder.journal_retention,
        resumable_expiry: settings.resumable_expiry,
        files_url: settings.files_url.clone(),
        seam: builder.seam,
    };
    let open = |dir| Store::open(dir, options, &mut notices, Alive(exits.clone()));
    let (store, closer) = builder.dir.as_deref().map(open).transpose()?.unzip();
    let counters = (0..workers).map(|_| Arc::default()).collect();
    let shared = Arc::new(Shared {
        settings,
        store,
        counters,
        memory,
        order: Order::new(workers),
        clients: Clients::new(builder.is_trusted, builder.connections_per_client),
        live: Live::new(builder.live_folders),
        connections: 0.into(),
        refusals: 0.into(),
        stopping: false.into(),
    });
    let stopper = Stopper {
        shared: Arc::clone(&shared),
        deadline: watch::Sender::new(None),
    };

    let (backend, abilities, threads) =
        spawn_threads(builder.backend, &shared, &exits, &mut notices)?;
    let (inboxes, receivers): (_, Vec<_>) = (0..workers).map(|_| mpsc::unbounded_channel()).unzip();
    let unfinished = Arc::default();
    let workers = Arc::new(Workers {
        shared,
        handler,
        tls: builder.tls,
        balance: Balance::new(workers),
        inboxes,
        deadline: stopper.deadline.subscribe(),
        unfinished: Arc::clone(&unfinished),
    });
    let mut handles = Vec::new();
    let parts = threads.into_iter().zip(listeners).zip(receivers);
    for (index, ((thread, listener), inbox)) in parts.enumerate() {
        let _ = thread.work.send(Worker {
            index,
            listener,
            inbox,
            workers: Arc::clone(&workers),
        });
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
            closer.is_none_or(|mut closer| closer.close()) & workers_ended_well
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
        abilities,
        notices,
        stopper,
        supervisor: Some(supervisor),
        ended,
        unfinished,
    })
}
