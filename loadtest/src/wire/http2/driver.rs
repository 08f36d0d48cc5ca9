//! Runs one connection: lets h2 read and write, then sends all that it wrote at once.

use std::future::poll_fn;
use std::io;
use std::pin::Pin;
use std::sync::atomic::{AtomicU64, Ordering};
use std::task::{Context, Poll, ready};

use h2::client::{Builder, Connection, SendRequest};
use tokio::time::timeout;

use super::ALPN;
use super::feed::Data;
use super::transport::Transport;
use crate::wire::Endpoint;
use crate::wire::socket::{Socket, TURN_BYTES};

/// So that flow control does not slow downloads over a long round trip.
const RECEIVE_WINDOW_BYTES: u32 = 32 << 20;
const MAX_HEAD_BYTES: u32 = 64 << 10;

pub(in crate::wire) struct Driver {
    connection: Connection<Transport, Data>,
    transport: Transport,
}

impl Driver {
    /// Waits for the server's settings, so that its limit on streams holds from the first request.
    pub(in crate::wire) async fn handshake(
        socket: Socket,
        endpoint: &Endpoint,
        sent_bytes: &AtomicU64,
    ) -> io::Result<(SendRequest<Data>, Self)> {
        if socket.declined(ALPN) {
            return Err(io::Error::other(
                "it does not offer HTTP/2: ALPN did not choose h2",
            ));
        }
        let transport = Transport::new(socket, endpoint.pool);
        let (requests, connection) = Builder::new()
            .initial_window_size(RECEIVE_WINDOW_BYTES)
            .initial_connection_window_size(RECEIVE_WINDOW_BYTES)
            .max_header_list_size(MAX_HEAD_BYTES)
            .enable_push(false)
            .initial_max_send_streams(0)
            // Late frames for streams that --abort has reset are no reason to hang up.
            .max_local_error_reset_streams(None)
            .handshake(transport.clone())
            .await
            .map_err(io::Error::other)?;
        let mut driver = Self {
            connection,
            transport,
        };
        let settings = driver.run_until(sent_bytes, |_| requests.current_max_send_streams() > 0);
        let why = match timeout(endpoint.timeout, settings).await {
            Ok(None) => return Ok((requests, driver)),
            Ok(Some(Err(error))) if error.is_library() => "it answered in another protocol".into(),
            Ok(Some(Err(error))) if !error.is_io() => error.to_string(),
            Ok(Some(_)) => "it closed the connection".into(),
            Err(_) => {
                let why = "no HTTP/2 settings that allow a stream came within --timeout";
                return Err(io::Error::new(io::ErrorKind::TimedOut, why));
            }
        };
        Err(io::Error::other(format!("it does not speak HTTP/2: {why}")))
    }

    /// Runs until `is_enough`, or else gives the way that the connection ended. Either way, what
    /// remains to be sent gets one try, so that a server which takes nothing holds nothing up.
    pub(super) async fn run_until(
        &mut self,
        sent_bytes: &AtomicU64,
        mut is_enough: impl FnMut(&mut Context) -> bool,
    ) -> Option<Result<(), h2::Error>> {
        let mut turn_bytes = 0;
        loop {
            let step = poll_fn(|cx| {
                ready!(self.transport.poll_last_words(cx));
                match Pin::new(&mut self.connection).poll(cx) {
                    Poll::Ready(end) => Poll::Ready(Wakeup::Last(Some(end))),
                    Poll::Pending if is_enough(cx) => Poll::Ready(Wakeup::Last(None)),
                    Poll::Pending if self.transport.can_send(cx) => Poll::Ready(Wakeup::Send),
                    Poll::Pending => Poll::Pending,
                }
            })
            .await;
            let count = self.transport.send();
            sent_bytes.fetch_add(count, Ordering::Relaxed);
            if let Wakeup::Last(end) = step {
                return end;
            }
            turn_bytes += count;
            if turn_bytes >= TURN_BYTES {
                turn_bytes = 0;
                tokio::task::yield_now().await;
            }
        }
    }
}

enum Wakeup {
    Send,
    Last(Option<Result<(), h2::Error>>),
}
