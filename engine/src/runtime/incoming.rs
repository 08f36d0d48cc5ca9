//! A connection that no worker serves yet, and its share of the limit on connections.

use std::net::SocketAddr;
use std::sync::Arc;
use std::sync::atomic::Ordering::Relaxed;

use super::balance::Booking;
use crate::ingest::{Arrived, Shared};
use crate::io::Detached;

/// Connections past the limit that may wait for their 503 at once. Any more are closed unanswered.
const MAX_REFUSALS: usize = 4096;

/// Counts as an open connection until it is dropped.
pub(super) struct Permit {
    shared: Arc<Shared>,
    pub(super) admitted: bool,
}

impl Permit {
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

impl Drop for Permit {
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
pub(super) struct Incoming {
    pub(super) socket: Detached,
    pub(super) peer: SocketAddr,
    pub(super) permit: Permit,
    pub(super) inbox: Vec<u8>,
    /// The request that it was sent here for.
    pub(super) request: Option<Box<(Arrived, Booking)>>,
}
