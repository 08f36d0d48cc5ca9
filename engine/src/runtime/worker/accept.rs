//! A worker's main task: it accepts connections until it is told to stop, and then waits for the
//! requests in progress.

use std::io::{self, ErrorKind};
use std::rc::Rc;
use std::sync::Arc;
use std::time::{Duration, Instant};

use tokio::sync::mpsc;
use tokio::time::sleep;

use super::connection::serve;
use super::incoming::{Incoming, Permit};
use super::local::{Local, Workers};
use crate::TimeConstant;
use crate::api::Context;
use crate::io::{Counters, Detached, Io, Listener};

/// Out of descriptors, the listener stays readable, and asking again at once would spin.
const ACCEPT_PAUSE: Duration = Duration::from_millis(50);
const STOP_POLL: Duration = Duration::from_millis(5);
/// No longer than the timers that each request sets.
const HEARTBEAT: Duration = Duration::from_secs(1);
/// After the grace time, how long requests get to clean up and run their error hooks.
static CLEAN_UP_TIME: TimeConstant = TimeConstant::new("clean_up_time", Duration::from_secs(1));

pub(crate) struct Worker {
    pub(crate) index: usize,
    pub(crate) listener: std::net::TcpListener,
    /// Connections from other workers.
    pub(crate) inbox: mpsc::UnboundedReceiver<Incoming>,
    pub(crate) workers: Arc<Workers>,
}

impl Worker {
    pub(crate) async fn run(self, io: Rc<Io>) -> io::Result<()> {
        let (index, mut inbox, mut deadline) =
            (self.index, self.inbox, self.workers.deadline.clone());
        let local = Rc::new(Local {
            index,
            context: Rc::new(Context::new(io, Arc::clone(&self.workers.shared))),
            workers: self.workers,
        });
        let listener = Listener::attach(self.listener)?;
        let order = Arc::clone(&local.context.shared.order);
        tokio::task::spawn_local(order.catch_up_when_asked(index));
        tokio::task::spawn_local(keep_a_timer_near());
        let guests = Rc::clone(&local);
        tokio::task::spawn_local(async move {
            while let Some(incoming) = inbox.recv().await {
                tokio::task::spawn_local(serve(Rc::clone(&guests), incoming));
            }
        });
        tokio::select! {
            () = accept_all(&listener, &local) => {}
            _ = deadline.wait_for(Option::is_some) => {}
        }
        drop(listener);

        // Idle connections stay open while any worker has a request, so that a health check on
        // one of them hears that the server is stopping.
        let context = &local.context;
        let is_busy =
            |counters: &Counters| counters.requests.get() + counters.http2_connections.get() > 0;
        let in_progress = || context.shared.counters.iter().any(|each| is_busy(each));
        while in_progress()
            && deadline
                .borrow()
                .is_some_and(|deadline| Instant::now() < deadline)
        {
            sleep(STOP_POLL).await;
        }
        context.cut_off_requests();
        let last_moment = Instant::now() + CLEAN_UP_TIME.get();
        while is_busy(&context.io.counters) && Instant::now() < last_moment {
            sleep(STOP_POLL).await;
        }
        Ok(())
    }
}

/// tokio makes a system call to wake this very thread for each new timer that ends before all those
/// that it knew when it last waited.
async fn keep_a_timer_near() {
    loop {
        sleep(HEARTBEAT).await;
    }
}

async fn accept_all(listener: &Listener, local: &Rc<Local>) {
    let (context, tls) = (&local.context, local.workers.tls.as_ref());
    let mut failing = false;
    loop {
        match listener.accept().await {
            Ok((stream, peer)) => {
                failing = false;
                if let Some(permit) = Permit::take(context, peer) {
                    let socket = Detached::new(&context.io, stream, tls, context.settings().http2);
                    let incoming = Incoming {
                        socket,
                        peer,
                        permit,
                        inbox: Vec::new(),
                        purpose: None,
                    };
                    tokio::task::spawn_local(serve(Rc::clone(local), incoming));
                }
            }
            Err(error)
                if matches!(
                    error.kind(),
                    ErrorKind::ConnectionAborted | ErrorKind::Interrupted
                ) => {}
            Err(error) => {
                if !std::mem::replace(&mut failing, true) {
                    tracing::warn!("cannot accept connections for now: {error}");
                }
                sleep(ACCEPT_PAUSE).await;
            }
        }
    }
}
