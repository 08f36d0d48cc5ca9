//! A connection that no worker serves yet, and its share of the limits on connections.

use std::net::SocketAddr;
use std::sync::Arc;
use std::sync::atomic::{AtomicUsize, Ordering::Relaxed};

use super::arrival::Arrival;
use super::balance::Booking;
use crate::Problem;
use crate::api::{ClientSlot, Context, ProblemKind, Shared};
use crate::http::Head;
use crate::io::Detached;

/// Connections past a limit that may wait for their refusal at once. Any more are closed unanswered.
const MAX_REFUSALS: usize = 4096;

/// Counts as an open connection until it is dropped.
pub(super) struct Permit {
    shared: Arc<Shared>,
    /// Why the connection is only to be refused.
    pub(super) refusal: Option<Problem>,
    _client: Option<ClientSlot>,
}

impl Permit {
    /// A proxy's clients are counted request by request instead.
    pub(super) fn take(context: &Context, peer: SocketAddr) -> Option<Self> {
        let shared = &context.shared;
        let enter = |count: &AtomicUsize, limit| {
            count
                .fetch_update(Relaxed, Relaxed, |open| (open < limit).then_some(open + 1))
                .is_ok()
        };
        let client = match shared.clients.is_proxy(peer.ip()) {
            true => Ok(None),
            false => shared.clients.enter(peer.ip()),
        };
        let limit = shared.settings.max_connections;
        let (client, refusal) = match client {
            Ok(client) if enter(&shared.connections, limit) => (client, None),
            Ok(_) => {
                let setting = context.setting("max_connections");
                let detail = format!("the server has the {limit} connections allowed by {setting}");
                (
                    None,
                    Some(Problem::of(ProblemKind::TooManyConnections, detail)),
                )
            }
            Err(at_limit) => (None, Some(context.refuse_client(at_limit))),
        };
        (refusal.is_none() || enter(&shared.refusals, MAX_REFUSALS)).then(|| Self {
            shared: Arc::clone(shared),
            refusal,
            _client: client,
        })
    }
}

impl Drop for Permit {
    fn drop(&mut self) {
        match self.refusal {
            None => &self.shared.connections,
            Some(_) => &self.shared.refusals,
        }
        .fetch_sub(1, Relaxed);
    }
}

/// A connection on its way to a worker, from a listener or from another worker.
pub(crate) struct Incoming {
    pub(super) socket: Detached,
    pub(super) peer: SocketAddr,
    pub(super) permit: Permit,
    pub(super) inbox: Vec<u8>,
    /// What it was sent here for.
    pub(super) purpose: Option<Box<Purpose>>,
}

/// What a connection is to be served for next, and on which worker if that matters.
pub(super) enum Purpose {
    Request((Head, Arrival), Option<Booking>),
    Http2(Option<Booking>),
}

impl Purpose {
    pub(super) fn worker(&self) -> Option<usize> {
        let (Self::Request(_, booking) | Self::Http2(booking)) = self;
        booking.as_ref().map(|booking| booking.worker)
    }
}
