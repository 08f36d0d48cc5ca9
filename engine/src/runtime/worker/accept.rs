//! A worker's main task: it accepts connections until it is told to stop, and then waits for the
//! requests in progress.

use std::io::{self, ErrorKind};
use std::rc::Rc;
use std::sync::Arc;
use std::time::{Duration, Instant};

use tokio::sync::{mpsc, watch};
use tokio::time::sleep;

use super::balance::Balance;
use super::connection::serve;
use super::incoming::{Incoming, Permit};
use super::local::Local;
use crate::api::{AnyHandler, Context, Shared};
use crate::io::{Counters, Detached, Io, Listener};
use crate::runtime::unfinished::Unfinished;
use crate::{TimeConstant, Tls};

/// Out of descriptors, the listener stays readable, and asking again at once would spin.
const ACCEPT_PAUSE: Duration = Duration::from_millis(50);
const STOP_POLL: Duration = Duration::from_millis(5);
/// After the grace time, how long requests get to clean up and run their error hooks.
static CLEAN_UP_TIME: TimeConstant = TimeConstant::new("clean_up_time", Duration::from_secs(1));

pub(crate) struct Worker {
    pub(crate) index: usize,
    pub(crate) listener: std::net::TcpListener,
    /// Connections from other workers.
    pub(crate) inbox: mpsc::UnboundedReceiver<Incoming>,
    pub(crate) shared: Arc<Shared>,
    pub(crate) handler: Arc<dyn AnyHandler>,
    pub(crate) balance: Arc<Balance>,
    pub(crate) workers: Arc<[mpsc::UnboundedSender<Incoming>]>,
    pub(crate) tls: Option<Tls>,
    pub(crate) deadline: watch::Receiver<Option<Instant>>,
    pub(crate) unfinished: Arc<Unfinished>,
}

impl Worker {
    pub(crate) async fn run(self, io: Rc<Io>) -> io::Result<()> {
        let Self {
            index,
            listener,
            mut inbox,
            shared,
            handler,
            balance,
            workers,
            tls,
            mut deadline,
            unfinished,
        } = self;
        let local = Rc::new(Local {
            index,
            context: Rc::new(Context::new(io, shared)),
            handler,
            balance,
            stopping: watch::Sender::new(false),
            unfinished,
            workers,
        });
        let listener = Listener::attach(listener)?;
        let order = Arc::clone(&local.context.shared.order);
        tokio::task::spawn_local(order.catch_up_when_asked(index));
        let guests = Rc::clone(&local);
        tokio::task::spawn_local(async move {
            while let Some(incoming) = inbox.recv().await {
                tokio::task::spawn_local(serve(Rc::clone(&guests), incoming));
            }
        });
        tokio::select! {
            () = accept_all(&listener, &local, tls.as_ref()) => {}
            _ = deadline.wait_for(Option::is_some) => {}
        }
        drop(listener);
        local.stopping.send_replace(true);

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

async fn accept_all(listener: &Listener, local: &Rc<Local>, tls: Option<&Tls>) {
    let mut failing = false;
    loop {
        match listener.accept().await {
            Ok((stream, peer)) => {
                failing = false;
                if let (Some(permit), Ok(socket)) = (
                    Permit::take(&local.context, peer),
                    Detached::new(
                        &local.context.io,
                        stream,
                        tls,
                        local.context.settings().http2,
                    ),
                ) {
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
