//! One connection's life: request after request, until one side has had enough.

use std::net::SocketAddr;
use std::rc::Rc;
use std::sync::Arc;
use std::sync::atomic::Ordering::Relaxed;
use std::time::Duration;

use super::balance::Booking;
use super::exchange::{exchange, refuse_unread};
use super::worker::Local;
use crate::Problem;
use crate::http::Head;
use crate::ingest::{Shared, Wire};
use crate::io::Detached;
use crate::problem::Kind;

/// Connections past the limit that may wait for their 503 at once. Any more are closed unanswered.
const MAX_REFUSALS: usize = 4096;
/// How long such a connection gets to send its head.
const REFUSAL_WAIT: Duration = Duration::from_secs(1);

/// Counts as an open connection until it is dropped.
pub(super) struct Seat {
    shared: Arc<Shared>,
    admitted: bool,
}

impl Seat {
    pub(super) fn take(shared: &Arc<Shared>) -> Option<Self> {
        let enter = |count: &std::sync::atomic::AtomicUsize, limit| {
            count
                .fetch_update(Relaxed, Relaxed, |open| (open < limit).then_some(open + 1))
                .is_ok()
        };
        let admitted = enter(&shared.connections, shared.settings.max_connections);
        (admitted || enter(&shared.refusals, MAX_REFUSALS)).then(|| Self {
            shared: Arc::clone(shared),
            admitted,
        })
    }
}

impl Drop for Seat {
    fn drop(&mut self) {
        if self.admitted {
            &self.shared.connections
        } else {
            &self.shared.refusals
        }
        .fetch_sub(1, Relaxed);
    }
}

/// A connection on its way to a worker, from a listener or from another worker.
pub(super) struct Arrival {
    pub(super) socket: Detached,
    pub(super) peer: SocketAddr,
    pub(super) seat: Seat,
    pub(super) inbox: Vec<u8>,
    /// The request that it was sent here for.
    pub(super) request: Option<Box<(Head, Booking)>>,
}

pub(super) async fn serve(local: Rc<Local>, arrival: Arrival) {
    let Arrival {
        socket,
        peer,
        seat,
        inbox,
        mut request,
    } = arrival;
    let context = &local.context;
    let Ok(mut wire) = Wire::attach(context, socket, inbox) else {
        return;
    };
    let refusal = (!seat.admitted).then(|| {
        let (limit, setting) = (
            context.settings().max_connections,
            context.setting("max_connections"),
        );
        Problem::of(
            Kind::TooManyConnections,
            format!("the server has the {limit} connections allowed by {setting}"),
        )
    });
    let idle = if seat.admitted {
        context.settings().idle_timeout
    } else {
        REFUSAL_WAIT
    };
    loop {
        let (head, booking) = match request.take() {
            Some(moved) => (moved.0, Some(moved.1)),
            None => match (wire.read_head(idle).await, &refusal) {
                (Ok(Some(head)), _) => {
                    let booking = local
                        .balance
                        .book(local.index, &head)
                        .filter(|_| seat.admitted);
                    (head, booking)
                }
                (Ok(None), None) => return wire.leave(),
                (_, Some(problem)) => {
                    break Box::pin(refuse_unread(&local, &mut wire, peer, problem.clone())).await;
                }
                (Err(problem), None) => {
                    break Box::pin(refuse_unread(&local, &mut wire, peer, problem)).await;
                }
            },
        };
        let _booking = match booking {
            Some(booking) if booking.worker != local.index => {
                let ((socket, inbox), worker) = (wire.detach(), booking.worker);
                return local.balance.send(
                    worker,
                    Arrival {
                        socket,
                        peer,
                        seat,
                        inbox,
                        request: Some(Box::new((head, booking))),
                    },
                );
            }
            booking => booking,
        };
        // Boxed, so that an idle connection does not hold the memory of a request.
        if !Box::pin(exchange(&local, &mut wire, head, peer, refusal.clone())).await {
            break;
        }
        context.io.breathe().await;
    }
    wire.close().await;
}
