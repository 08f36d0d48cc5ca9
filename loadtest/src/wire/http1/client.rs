//! One request and its reply, on a connection that is kept for the next where it can be.
//!
//! The client listens while it sends, so a refusal ends an upload at once and is reported as what
//! it is, not as the broken pipe that follows. Nothing is ever retried.

use std::io::{self, ErrorKind};
use std::sync::atomic::Ordering;
use std::time::{Duration, Instant};

use tokio::io::Interest;
use tokio::time::timeout;

use super::outgoing::Outgoing;
use super::reader::ReplyReader;
use crate::failure::{Failure, SENDING, WAITING};
use crate::wire::client::{LONGEST_PAUSE_SECONDS, PACE_BYTES, SHORTEST_PAUSE_SECONDS};
use crate::wire::endpoint::no_connection;
use crate::wire::socket::{Socket, TURN_BYTES};
use crate::wire::{Endpoint, Exchange, Request};

pub(crate) struct Http1Client<'a> {
    endpoint: &'a Endpoint,
    bytes_per_second: Option<u64>,
    idle: Option<Socket>,
}

/// What holds a request up.
enum Blocked {
    Socket,
    Pace(Duration),
    Turn,
}

impl<'a> Http1Client<'a> {
    pub(crate) fn new(endpoint: &'a Endpoint, bytes_per_second: Option<u64>) -> Self {
        Self {
            endpoint,
            bytes_per_second,
            idle: None,
        }
    }

    pub(crate) async fn exchange(
        &mut self,
        request: Request<'_>,
        keep_bytes: usize,
        mut sink: impl FnMut(&[u8]),
    ) -> Result<Exchange, Failure> {
        let mut request = Outgoing::new(request);
        let mut socket = self.socket().await?;
        let mut reader = ReplyReader::new(keep_bytes);
        let began = Instant::now();
        let mut sent = 0;
        let mut sent_at = None;
        let mut send_error = None;
        let mut has_news = false;
        loop {
            let stage = if sent_at.is_some() { WAITING } else { SENDING };
            let mut interest = Interest::READABLE;
            let mut pause = None;
            if has_news {
                let mut fed = Ok(());
                let received = socket.receive(|bytes| {
                    if fed.is_ok() {
                        fed = reader.feed(bytes, &mut sink);
                    }
                });
                fed?;
                if let Err(error) = received
                    && error.kind() != ErrorKind::WouldBlock
                {
                    reader.close();
                    if reader.is_refusal() || (reader.is_done() && sent_at.is_some()) {
                        break;
                    }
                    let fault = Failure::of_io(send_error.as_ref().unwrap_or(&error), stage);
                    return Err(match reader.is_done() {
                        true => Failure::early_success(&fault),
                        false => fault,
                    });
                }
            }
            if reader.is_done() && (sent_at.is_some() || reader.is_refusal()) {
                break;
            }
            if sent_at.is_none() && send_error.is_none() && !reader.is_refusal() {
                match self.send(&mut socket, &mut request, &mut sent, began) {
                    Ok(None) if request.abort_at.is_some() => return Ok(Exchange::Aborted),
                    Ok(None) => sent_at = Some(Instant::now()),
                    Ok(Some(Blocked::Socket)) => interest |= Interest::WRITABLE,
                    Ok(Some(Blocked::Pace(time))) => pause = Some(time),
                    Ok(Some(Blocked::Turn)) => {
                        interest |= Interest::WRITABLE;
                        tokio::task::yield_now().await;
                    }
                    // The server may have said why before it hung up.
                    Err(error) if is_hang_up(&error) => send_error = Some(error),
                    Err(error) => return Err(Failure::of_io(&error, stage)),
                }
                if reader.is_done() && sent_at.is_some() {
                    break;
                }
            }
            let stage = if sent_at.is_some() { WAITING } else { SENDING };
            let patience = pause.unwrap_or(self.endpoint.timeout);
            has_news = match timeout(patience, socket.tcp.ready(interest)).await {
                Ok(ready) => ready
                    .map_err(|error| Failure::of_io(&error, stage))?
                    .is_readable(),
                Err(_) if pause.is_some() => false,
                Err(_) if reader.is_refusal() => break,
                Err(elapsed) => return Err(Failure::of_io(&elapsed.into(), stage)),
            };
        }
        if sent_at.is_some() && reader.is_done() && !reader.closes && self.endpoint.keep_alive {
            self.idle = Some(socket);
        }
        let wait = sent_at.map(|at| at.elapsed()).unwrap_or_default();
        Ok(Exchange::Replied {
            reply: reader.reply,
            wait,
        })
    }

    /// The kept connection, unless the server has closed or used it since; else a new one.
    async fn socket(&mut self) -> Result<Socket, Failure> {
        if let Some(mut socket) = self.idle.take() {
            let mut is_silent = true;
            let received = socket.receive(|_| is_silent = false);
            if is_silent
                && received
                    .err()
                    .is_none_or(|error| error.kind() == ErrorKind::WouldBlock)
            {
                return Ok(socket);
            }
        }
        match self.endpoint.connect().await {
            Ok(socket) => Ok(socket),
            Err(error) => Err(no_connection(error).await),
        }
    }

    /// Sends until something holds the request up, or until all that is to be sent has been.
    fn send(
        &self,
        socket: &mut Socket,
        request: &mut Outgoing,
        sent: &mut u64,
        began: Instant,
    ) -> io::Result<Option<Blocked>> {
        let end = request.abort_at.unwrap_or(u64::MAX);
        let allowed = self.bytes_per_second.map_or(u64::MAX, |rate| {
            request
                .head_len
                .saturating_add((rate as f64 * began.elapsed().as_secs_f64()) as u64)
        });
        let turn_end = *sent + TURN_BYTES;
        loop {
            let step = if socket.has_unsent() {
                socket.flush().map(|()| 0)
            } else if request.is_sent() || *sent == end {
                return Ok(None);
            } else if *sent >= allowed {
                let rest = request.len().saturating_sub(*sent).min(PACE_BYTES);
                let seconds = rest as f64 / self.bytes_per_second.unwrap_or(u64::MAX) as f64;
                let seconds = seconds.clamp(SHORTEST_PAUSE_SECONDS, LONGEST_PAUSE_SECONDS);
                return Ok(Some(Blocked::Pace(Duration::from_secs_f64(seconds))));
            } else if *sent >= turn_end {
                return Ok(Some(Blocked::Turn));
            } else {
                socket.send(
                    request.spans(),
                    (end.min(allowed) - *sent).min(TURN_BYTES) as usize,
                )
            };
            match step {
                Ok(count) => {
                    request.advance(count);
                    *sent += count as u64;
                    self.endpoint
                        .sent_bytes
                        .fetch_add(count as u64, Ordering::Relaxed);
                }
                Err(error) if error.kind() == ErrorKind::WouldBlock => {
                    return Ok(Some(Blocked::Socket));
                }
                Err(error) => return Err(error),
            }
        }
    }
}

fn is_hang_up(error: &io::Error) -> bool {
    matches!(
        error.kind(),
        ErrorKind::BrokenPipe | ErrorKind::ConnectionReset
    )
}
