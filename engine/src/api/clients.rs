//! Who a client is, behind any proxies, and how many connections it has.

use std::collections::HashMap;
use std::net::{IpAddr, Ipv6Addr};
use std::panic::AssertUnwindSafe;
use std::sync::{Arc, Mutex, MutexGuard, PoisonError};

use crate::http::{Head, forwarded_for};

/// The wrapper keeps the public types that hold one unwind-safe.
pub(crate) type IsTrusted = AssertUnwindSafe<Box<dyn Fn(IpAddr) -> bool + Send + Sync>>;

pub(crate) struct Clients {
    is_trusted: Option<IsTrusted>,
    limit: Option<usize>,
    connections: Mutex<HashMap<IpAddr, usize>>,
}

/// A client has as many connections as it may.
pub(crate) struct AtLimit(pub(crate) usize);

/// Counts as one of a client's connections until it is dropped.
pub(crate) struct ClientSlot(Arc<Clients>, IpAddr);

impl Clients {
    pub(crate) fn new(is_trusted: Option<IsTrusted>, limit: Option<usize>) -> Arc<Self> {
        Arc::new(Self {
            is_trusted,
            limit,
            connections: Mutex::default(),
        })
    }

    pub(crate) fn is_proxy(&self, address: IpAddr) -> bool {
        let is_trusted = self.is_trusted.as_ref();
        is_trusted.is_some_and(|is_trusted| is_trusted(address.to_canonical()))
    }

    /// The client that `peer` speaks for, if it is a trusted proxy and names one.
    pub(super) fn behind(&self, peer: IpAddr, head: &Head) -> Option<IpAddr> {
        let read = || forwarded_for(head, peer.to_canonical(), |hop| self.is_proxy(hop));
        self.is_proxy(peer).then(read).flatten()
    }

    /// `None` where there is no limit.
    pub(crate) fn enter(self: &Arc<Self>, client: IpAddr) -> Result<Option<ClientSlot>, AtLimit> {
        let Some(limit) = self.limit else {
            return Ok(None);
        };
        // One household has a whole /64 to choose from.
        let client = match client.to_canonical() {
            IpAddr::V6(address) => Ipv6Addr::from_bits(address.to_bits() >> 64 << 64).into(),
            address => address,
        };
        let mut connections = self.connections();
        let open = connections.get(&client).copied().unwrap_or(0);
        if open >= limit {
            return Err(AtLimit(limit));
        }
        connections.insert(client, open + 1);
        Ok(Some(ClientSlot(Arc::clone(self), client)))
    }

    fn connections(&self) -> MutexGuard<'_, HashMap<IpAddr, usize>> {
        self.connections
            .lock()
            .unwrap_or_else(PoisonError::into_inner)
    }
}

impl Drop for ClientSlot {
    fn drop(&mut self) {
        let mut connections = self.0.connections();
        if let Some(open @ 2..) = connections.remove(&self.1) {
            connections.insert(self.1, open - 1);
        }
    }
}
