//! One request and its reply, on a connection that is kept for the next where it can be.
//!
//! The client listens while it sends, so a refusal ends an upload at once and is reported as what
//! it is, not as the broken pipe that follows. Nothing is ever retried.

use std::io::{self, ErrorKind};
use std::net::{SocketAddr, ToSocketAddrs};
use std::sync::Arc;
use std::sync::atomic::{AtomicU64, Ordering};
use std::time::{Duration, Instant};

use anyhow::{Context, anyhow};
use rustls::pki_types::ServerName;
use rustls::{ClientConfig, ClientConnection};
use socket2::SockRef;
use tokio::io::Interest;
use tokio::net::TcpSocket;
use tokio::time::timeout;

use super::reply::{Reply, ReplyReader};
use super::socket::Socket;
use super::{Request, Trust};
use crate::args::Args;
use crate::failure::Failure;
use crate::target::Target;

/// After this much, a sender that the socket never stops lets the others, and the reply, be seen.
const TURN_BYTES: u64 = 2 << 20;
/// A sender with a bandwidth cap waits until it may send this much or the rest, within the bounds
/// below, so that thousands of slow ones cost few system calls.
const PACE_BYTES: u64 = 32 << 10;
const SHORTEST_PAUSE_SECONDS: f64 = 0.002;
const LONGEST_PAUSE_SECONDS: f64 = 0.25;
/// Keeps a run against a server that has gone from spinning.
const PAUSE_AFTER_NO_CONNECTION: Duration = Duration::from_millis(10);

/// How to reach the server; shared by all connections.
pub(crate) struct Endpoint {
    address: SocketAddr,
    tls: Option<(Arc<ClientConfig>, ServerName<'static>)>,
    congestion: Option<String>,
    timeout: Duration,
    keep_alive: bool,
    /// All bytes sent so far.
    pub(crate) sent_bytes: AtomicU64,
}

impl Endpoint {
    /// Finds the first of the host's addresses that takes a connection.
    pub(crate) async fn reach(
        target: &Target,
        trust: Trust<'_>,
        args: &Args,
    ) -> anyhow::Result<Self> {
        let tls = match target.is_https {
            true => Some((trust.config()?, target.host.clone().try_into()?)),
            false => None,
        };
        let addresses = (target.host.as_str(), target.port)
            .to_socket_addrs()
            .with_context(|| format!("can't find the host {:?}", target.host))?;
        let mut last_error = anyhow!("the host {:?} has no address", target.host);
        for address in addresses {
            let endpoint = Self {
                address,
                tls: tls.clone(),
                congestion: args.congestion.clone(),
                timeout: args.timeout,
                keep_alive: !args.no_keepalive,
                sent_bytes: AtomicU64::new(0),
            };
            let Err(error) = endpoint.connect().await else {
                return Ok(endpoint);
            };
            let hint = match error.get_ref().and_then(|inner| inner.downcast_ref()) {
                Some(rustls::Error::InvalidCertificate(_)) => "; see --cacert and --insecure",
                Some(rustls::Error::InvalidMessage(_)) => "; is it plain http://?",
                _ => "",
            };
            last_error = anyhow!("can't connect to {address}: {error}{hint}");
        }
        Err(last_error)
    }

    async fn connect(&self) -> io::Result<Socket> {
        let tcp = match self.address {
            SocketAddr::V4(_) => TcpSocket::new_v4()?,
            SocketAddr::V6(_) => TcpSocket::new_v6()?,
        };
        tcp.set_nodelay(true)?;
        if let Some(name) = &self.congestion {
            SockRef::from(&tcp)
                .set_tcp_congestion(name.as_bytes())
                .map_err(|error| {
                    io::Error::other(format!("--congestion {name} is not available: {error}"))
                })?;
        }
        let tls = self
            .tls
            .clone()
            .map(|(config, name)| ClientConnection::new(config, name));
        let tls = tls.transpose().map_err(io::Error::other)?;
        let connecting = async { Socket::new(tcp.connect(self.address).await?, tls).await };
        timeout(self.timeout, connecting).await?
    }
}

/// How a request ended, short of a failure.
pub(crate) enum Exchange {
    /// `wait` is the time from the request's last byte to the reply's.
    Replied {
        reply: Reply,
        wait: Duration,
    },
    Aborted,
}

pub(crate) struct Client<'a> {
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

impl<'a> Client<'a> {
    pub(crate) fn new(endpoint: &'a Endpoint, bytes_per_second: Option<u64>) -> Self {
        Self {
            endpoint,
            bytes_per_second,
            idle: None,
        }
    }

    /// Sends `request`. The reply's body goes to `sink`, and its first `keep_bytes` are kept.
    pub(crate) async fn exchange(
        &mut self,
        mut request: Request<'_>,
        keep_bytes: usize,
        mut sink: impl FnMut(&[u8]),
    ) -> Result<Exchange, Failure> {
        let mut socket = self.socket().await?;
        let mut reader = ReplyReader::new(keep_bytes);
        let began = Instant::now();
        let mut sent = 0;
        let mut sent_at = None;
        let mut send_error = None;
        let mut has_news = false;
        loop {
            let stage = if sent_at.is_some() {
                "waiting for the reply"
            } else {
                "sending"
            };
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
                        true => Failure::new("2xx without taking the whole body", &fault.cause),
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
            let stage = if sent_at.is_some() {
                "waiting for the reply"
            } else {
                "sending"
            };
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
        if sent_at.is_some() && reader.is_done() && !reader.reply.closes && self.endpoint.keep_alive
        {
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
        let connected = self.endpoint.connect().await;
        if connected.is_err() {
            tokio::time::sleep(PAUSE_AFTER_NO_CONNECTION).await;
        }
        connected.map_err(|error| Failure::of_io(&error, "connecting"))
    }

    /// Sends until something holds the request up, or until all that is to be sent has been.
    fn send(
        &self,
        socket: &mut Socket,
        request: &mut Request,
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
