//! A connection between requests: it reads heads, sends replies, and closes so that a client who
//! is still sending can read why.

use std::io;
use std::rc::Rc;
use std::time::Duration;

use tokio::time::{Instant, timeout};

use super::sender::Http1Sender;
use crate::Problem;
use crate::api::{Content, Context, ProblemKind, Reply};
use crate::http::{Framing, Head, HeadReader, PREFACE};
use crate::io::{Detached, Socket};
use crate::transport::budget::Charge;
use crate::transport::demand::SMALL_READ;
use crate::transport::pace::{DRAIN_TIME, Stall, broken, head_limit, head_timed_out};

pub(crate) struct Http1Connection {
    pub(super) socket: Socket,
    /// Bytes that have been read and not yet used, from `used` on.
    inbox: Vec<u8>,
    used: usize,
    charge: Charge,
    pub(super) context: Rc<Context>,
}

impl Http1Connection {
    pub(crate) fn attach(
        context: &Rc<Context>,
        socket: Detached,
        inbox: Vec<u8>,
    ) -> io::Result<Self> {
        let socket = Socket::attach(&context.io, socket)?;
        Ok(Self {
            socket,
            inbox,
            used: 0,
            charge: Charge::new(context),
            context: Rc::clone(context),
        })
    }

    /// The socket and the unused bytes, for another worker to carry on with.
    pub(crate) fn detach(self) -> (Detached, Vec<u8>) {
        let unused = self.unused().to_vec();
        (self.socket.detach(), unused)
    }

    /// Whether what could not be read as a head is the start of HTTP/2.
    pub(crate) fn has_http2_preface(&self) -> bool {
        self.unused().starts_with(PREFACE)
    }

    pub(crate) fn is_tls(&self) -> bool {
        self.socket.is_tls()
    }

    /// When the head that has just been read reached this host.
    pub(crate) fn arrived_at(&mut self) -> std::time::Instant {
        self.socket.arrived_at()
    }

    pub(crate) fn unused(&self) -> &[u8] {
        &self.inbox[self.used..]
    }

    fn consume(&mut self, len: usize) {
        self.used += len;
        if self.used == self.inbox.len() {
            (self.inbox, self.used) = (Vec::new(), 0);
            self.charge.force(0);
        }
    }

    /// The unused bytes, as far as they belong to a body that has `framing`.
    pub(super) fn take_unused(&mut self, mut framing: Framing) -> Vec<u8> {
        let mut rest = self.unused();
        let len = loop {
            match framing.next(&mut rest) {
                Ok(Some(_)) => {}
                Ok(None) => break self.unused().len() - rest.len(),
                Err(_) => break self.unused().len(),
            }
        };
        let bytes = self.unused()[..len].to_vec();
        self.consume(len);
        bytes
    }

    /// Keeps bytes that were read past a body's end. False if there is no room for them.
    pub(super) fn keep(&mut self, bytes: &[u8]) -> bool {
        let fits = self.charge.set(self.inbox.len() + bytes.len()).is_ok();
        if fits {
            self.inbox.extend_from_slice(bytes);
        }
        fits
    }

    /// Reads a little more into the inbox, without waiting.
    pub(super) fn read_small(&mut self) -> io::Result<()> {
        self.inbox.drain(..std::mem::take(&mut self.used));
        let result = self.socket.read_small(&mut self.inbox, SMALL_READ);
        self.consume(0);
        result
    }

    /// Waits up to `idle` for the next request to begin. `None` means that none will come.
    pub(crate) async fn read_head(&mut self, idle: Duration) -> Result<Option<Head>, Problem> {
        let limit = head_limit(&self.context, idle);
        let mut reader = HeadReader::default();
        let (mut since, mut begun) = (Instant::now(), false);
        loop {
            if let Some((head, len)) = reader.read(self.unused())? {
                self.consume(len);
                return Ok(Some(head));
            }
            if !begun && !self.unused().is_empty() {
                (since, begun) = (Instant::now(), true);
            }
            self.charge.set(self.inbox.capacity())?;
            let left = if begun { limit } else { idle }.saturating_sub(since.elapsed());
            let waited = match left {
                Duration::ZERO => None,
                _ => timeout(left, self.socket.wait_while_silent()).await.ok(),
            };
            match waited.map(|ready| ready.and_then(|()| self.read_small())) {
                // A TLS record may have brought no bytes.
                Some(Ok(())) => self.context.io.yield_turn().await,
                Some(Err(error)) if error.kind() == io::ErrorKind::WouldBlock => {
                    self.context.io.yield_turn().await
                }
                _ if self.unused().trim_ascii().is_empty() => return Ok(None),
                Some(Err(error)) => {
                    return Err(broken(
                        error,
                        ProblemKind::MalformedRequest,
                        "in the middle of a request head",
                    ));
                }
                None => {
                    return Err(head_timed_out(&self.context, idle));
                }
            }
        }
    }

    /// As `Stream::send`.
    pub(crate) async fn send(
        &mut self,
        reply: Reply,
        head: Option<&Head>,
        may_go_on: bool,
        sent: &mut u64,
    ) -> bool {
        let keep_alive = may_go_on && head.is_some_and(|head| head.keep_alive);
        if !keep_alive && matches!(reply.content, Content::Bytes(_)) {
            self.socket.expect_close();
        }
        // A client that reads only after sending would never get to a long reply, unless what it
        // still sends is thrown away meanwhile.
        let drain = (!keep_alive).then(|| self.socket.drain());
        let drain = async {
            if let Some(drain) = drain {
                let _ = timeout(DRAIN_TIME.get(), drain).await;
            }
            std::future::pending().await
        };
        let mut sender = Http1Sender::new(&mut self.socket, &self.context, sent);
        let result = tokio::select! {
            biased;
            result = sender.reply(reply, head, keep_alive) => result,
            never = drain => never,
        };
        match result {
            Ok(keep_alive) => keep_alive,
            // A client such as ffmpeg sends several requests and closes without reading a reply.
            // Those that have arrived are still served.
            Err(Stall::Broken(error))
                if matches!(
                    error.kind(),
                    io::ErrorKind::BrokenPipe | io::ErrorKind::ConnectionReset
                ) =>
            {
                keep_alive
            }
            Err(_) => {
                self.socket.abort();
                false
            }
        }
    }

    /// Closes a connection that is idle, or that the client has closed.
    pub(crate) fn leave(mut self) {
        if self.socket.is_tls() {
            self.socket.expect_close();
        }
        self.socket.end_sending();
    }

    pub(crate) async fn close(mut self) {
        self.consume(self.unused().len());
        let _ = timeout(DRAIN_TIME.get(), self.socket.close()).await;
    }

    pub(super) async fn send_interim(&mut self, bytes: &[u8]) -> Result<(), Stall> {
        Http1Sender::new(&mut self.socket, &self.context, &mut 0)
            .parts([bytes])
            .await
    }
}
