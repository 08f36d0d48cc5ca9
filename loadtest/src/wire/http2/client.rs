//! Finds each request a stream on the connection that its clones share, or on that one's successor.

use std::rc::Rc;

use tokio::sync::Mutex;

use super::connection::{Connection, Slot};
use super::head;
use super::pace::Pace;
use super::stream::Stream;
use crate::failure::Failure;
use crate::wire::endpoint::no_connection;
use crate::wire::request::Framing;
use crate::wire::{Endpoint, Exchange, Request};

/// What one connection's streams hand to h2 at a time, among them. Of a `--file`, it is memory.
const BATCH_BYTES: u64 = 1 << 20;
const SMALLEST_BATCH_BYTES: u64 = 64 << 10;

#[derive(Clone)]
pub(crate) struct Http2Client {
    endpoint: &'static Endpoint,
    pace: Option<Rc<Pace>>,
    batch_bytes: u64,
    /// The lock is fair, so requests get their streams in the order that they came.
    connection: Rc<Mutex<Option<Rc<Connection>>>>,
}

impl Http2Client {
    pub(crate) fn new(
        endpoint: &'static Endpoint,
        bytes_per_second: Option<u64>,
        streams: usize,
    ) -> Self {
        Self {
            endpoint,
            pace: bytes_per_second.map(|rate| Rc::new(Pace::new(rate, streams))),
            batch_bytes: (BATCH_BYTES / streams as u64).max(SMALLEST_BATCH_BYTES),
            connection: Rc::default(),
        }
    }

    pub(crate) async fn exchange(
        &self,
        request: Request<'_>,
        keep_bytes: usize,
        sink: impl FnMut(&[u8]),
    ) -> Result<Exchange, Failure> {
        let Request {
            head,
            body,
            abort_at,
        } = request;
        let length = matches!(body.framing, Framing::Length).then_some(body.len);
        let head = head::convert(&head, self.endpoint.scheme(), length)
            .map_err(|error| Failure::new("can't encode the request", &format!("{error:#}")))?;
        let stream = Stream {
            slot: self.slot().await?,
            pace: self.pace.as_deref(),
            batch_bytes: self.batch_bytes,
            timeout: self.endpoint.timeout,
        };
        stream
            .exchange(head, body, abort_at, keep_bytes, sink)
            .await
    }

    async fn slot(&self) -> Result<Slot, Failure> {
        let mut current = self.connection.lock().await;
        if let Some(connection) = current.take()
            && let Some(slot) = connection.slot().await
        {
            *current = Some(connection);
            return Ok(slot);
        }
        let error = match Connection::open(self.endpoint).await {
            Ok(connection) => match connection.slot().await {
                Some(slot) => {
                    *current = self.endpoint.keep_alive.then_some(connection);
                    return Ok(slot);
                }
                None => std::io::ErrorKind::UnexpectedEof.into(),
            },
            Err(error) => error,
        };
        drop(current);
        Err(no_connection(error).await)
    }
}
