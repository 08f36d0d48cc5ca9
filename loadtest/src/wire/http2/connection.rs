//! An open connection, and how many of the streams that the server allows are in use.
//!
//! h2 would queue requests beyond the limit itself, but they would then time out, or fail with the
//! connection, without ever having been sent.

use std::cell::Cell;
use std::io;
use std::pin::Pin;
use std::rc::Rc;
use std::task::{Context, Poll, Waker};

use h2::client::SendRequest;
use tokio::sync::{Notify, oneshot};

use super::Driver;
use super::feed::Data;
use crate::wire::Endpoint;

pub(super) struct Connection {
    requests: SendRequest<Data>,
    streams: Cell<usize>,
    is_retired: Cell<bool>,
    slot_freed: Notify,
    /// Dropping it stops the driver, which closes the socket.
    _in_use: oneshot::Sender<()>,
}

impl Connection {
    pub(super) async fn open(endpoint: &'static Endpoint) -> io::Result<Rc<Self>> {
        let socket = endpoint.connect().await?;
        let (requests, mut driver) =
            Driver::handshake(socket, endpoint, &endpoint.sent_bytes).await?;
        let (in_use, mut unused) = oneshot::channel();
        tokio::task::spawn_local(async move {
            let is_unused = |cx: &mut Context| Pin::new(&mut unused).poll(cx).is_ready();
            // Each stream learns from h2 how the connection ended.
            driver.run_until(&endpoint.sent_bytes, is_unused).await;
        });
        Ok(Rc::new(Self {
            requests,
            streams: Cell::new(0),
            is_retired: Cell::new(false),
            slot_freed: Notify::new(),
            _in_use: in_use,
        }))
    }

    /// Waits until the server allows another stream. None if this connection will carry no more.
    /// The wait needs no timeout, since the streams that it waits for have theirs.
    pub(super) async fn slot(self: &Rc<Self>) -> Option<Slot> {
        while self.takes_requests() {
            let streams = self.streams.get();
            if streams < self.requests.current_max_send_streams() {
                self.streams.set(streams + 1);
                return Some(Slot(self.clone()));
            } else if streams == 0 {
                break;
            }
            self.slot_freed.notified().await;
        }
        None
    }

    /// Not after a GOAWAY, an error, or the last stream id.
    fn takes_requests(&self) -> bool {
        let ready = self
            .requests
            .clone()
            .poll_ready(&mut Context::from_waker(Waker::noop()));
        !self.is_retired.get() && matches!(ready, Poll::Ready(Ok(())))
    }
}

/// The right to one stream. It keeps the connection open.
pub(super) struct Slot(Rc<Connection>);

impl Slot {
    pub(super) fn requests(&self) -> SendRequest<Data> {
        self.0.requests.clone()
    }

    /// Has later requests use another connection; those under way go on.
    pub(super) fn retire_connection(&self) {
        self.0.is_retired.set(true);
    }
}

impl Drop for Slot {
    fn drop(&mut self) {
        self.0.streams.set(self.0.streams.get() - 1);
        self.0.slot_freed.notify_one();
    }
}
