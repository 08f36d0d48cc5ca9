//! A connection between requests: it reads heads, sends replies, and closes so that a client who
//! is still sending can read why.

use std::io::{self, IoSlice};
use std::pin::pin;
use std::rc::Rc;
use std::sync::Arc;
use std::time::{Duration, SystemTime};

use tokio::time::{Instant, timeout, timeout_at};

use super::pace::{Pace, Stall};
use super::reply::Content;
use super::{Charge, Context, Reply};
use crate::Problem;
use crate::http::{Head, HeadReader, ReplyHead};
use crate::io::{Backlog, Detached, File, Io, Socket};
use crate::problem::Kind;

/// Heads are read in steps of this size. It is also the most of a body that comes along with its
/// head, and so has to be copied.
pub(super) const SMALL_READ: usize = 4 << 10;
const DRAIN_TIME: Duration = Duration::from_secs(5);

pub(crate) struct Wire {
    pub(super) socket: Socket,
    /// Bytes that have been read and not yet used, from `used` on.
    inbox: Vec<u8>,
    used: usize,
    charge: Charge,
    pub(super) context: Rc<Context>,
}

/// How a reply is framed, which depends on the request.
#[derive(Clone, Copy)]
pub(crate) struct Manner {
    pub(crate) head_only: bool,
    pub(crate) http_10: bool,
    pub(crate) keep_alive: bool,
}

impl Wire {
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

    pub(crate) fn is_tls(&self) -> bool {
        self.socket.is_tls()
    }

    pub(super) fn unused(&self) -> &[u8] {
        &self.inbox[self.used..]
    }

    pub(super) fn consume(&mut self, len: usize) {
        self.used += len;
        if self.used == self.inbox.len() {
            (self.inbox, self.used) = (Vec::new(), 0);
            self.charge.insist(0);
        }
    }

    /// Keeps bytes that were read past a chunked body's end. False if there is no room for them.
    pub(super) fn keep(&mut self, bytes: &[u8]) -> bool {
        let fits = self.charge.set(self.inbox.len() + bytes.len()).is_ok();
        if fits {
            self.inbox.extend_from_slice(bytes);
        }
        fits
    }

    /// Reads a little more into the inbox, without waiting. Zero means the end of the stream.
    pub(super) fn read_small(&mut self) -> io::Result<usize> {
        self.inbox.drain(..std::mem::take(&mut self.used));
        let result = self.socket.read_small(&mut self.inbox, SMALL_READ);
        self.consume(0);
        result
    }

    /// Waits up to `idle` for the next request to begin. `None` means that none will come.
    pub(crate) async fn read_head(&mut self, idle: Duration) -> Result<Option<Head>, Problem> {
        let limit = self.context.settings().head_timeout.min(idle);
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
            let waited = match Instant::now().checked_add(left) {
                Some(deadline) if !left.is_zero() => {
                    timeout_at(deadline, self.socket.wait_for(1)).await.ok()
                }
                Some(_) => None,
                None => Some(self.socket.wait_for(1).await),
            };
            match waited.map(|ready| ready.and_then(|()| self.read_small())) {
                Some(Ok(1..)) => {}
                Some(Err(error)) if error.kind() == io::ErrorKind::WouldBlock => {
                    self.context.io.breathe().await
                }
                _ if self.unused().trim_ascii().is_empty() => return Ok(None),
                Some(_) => {
                    return Err(Problem::of(
                        Kind::MalformedRequest,
                        "the connection ended in the middle of a request head",
                    ));
                }
                None => {
                    let setting = self.context.setting(if limit == idle {
                        "idle_timeout"
                    } else {
                        "head_timeout"
                    });
                    let detail = format!(
                        "the request head took longer than the {} set by {setting}",
                        humantime::format_duration(limit)
                    );
                    return Err(Problem::of(Kind::HeadTimeout, detail));
                }
            }
        }
    }

    /// Sends `reply`, and adds its body's bytes to `sent`. Returns whether the connection can take
    /// another request.
    pub(crate) async fn send(&mut self, reply: Reply, manner: Manner, sent: &mut u64) -> bool {
        // A client that reads only after sending would never get to a long reply, unless what it
        // still sends is thrown away meanwhile.
        let drain = (!manner.keep_alive).then(|| self.socket.drain());
        let drain = async {
            if let Some(drain) = drain {
                let _ = timeout(DRAIN_TIME, drain).await;
            }
            std::future::pending().await
        };
        let settings = self.context.settings();
        let mut sender = Sender {
            pace: Pace::new(settings.idle_timeout, settings.min_rate),
            backlog: self.socket.backlog(),
            socket: &mut self.socket,
            io: &self.context.io,
            sent,
        };
        let result = tokio::select! {
            biased;
            result = sender.reply(reply, manner) => result,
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
                manner.keep_alive
            }
            Err(_) => false,
        }
    }

    /// Closes a connection that is idle, or that the client has closed.
    pub(crate) fn leave(mut self) {
        self.socket.end_sending();
    }

    /// Closing with unread bytes would reset the connection, and the reply could be lost with it.
    pub(crate) async fn close(mut self) {
        self.consume(self.unused().len());
        self.socket.end_sending();
        let _ = timeout(DRAIN_TIME, self.socket.drain()).await;
    }

    pub(super) async fn send_interim(&mut self, bytes: &[u8], pace: Pace) -> Result<(), Stall> {
        let mut sender = Sender {
            pace,
            backlog: self.socket.backlog(),
            socket: &mut self.socket,
            io: &self.context.io,
            sent: &mut 0,
        };
        sender.parts(&mut [IoSlice::new(bytes)]).await
    }
}

struct Sender<'a> {
    socket: &'a mut Socket,
    backlog: Backlog,
    io: &'a Io,
    pace: Pace,
    sent: &'a mut u64,
}

impl Sender<'_> {
    async fn reply(&mut self, reply: Reply, manner: Manner) -> Result<bool, Stall> {
        let Reply {
            status,
            headers,
            content,
            ..
        } = reply;
        let has_body = !matches!(status, 204 | 304);
        let chunked = has_body && content.len().is_none() && !manner.http_10;
        let keep_alive = manner.keep_alive && (!has_body || chunked || content.len().is_some());
        let mut head = ReplyHead::new(status);
        head.header(
            "Date",
            httpdate::HttpDate::from(SystemTime::now().max(SystemTime::UNIX_EPOCH)),
        );
        headers
            .iter()
            .for_each(|(name, value)| head.header(name, value));
        match content.len() {
            Some(len) if has_body => head.header("Content-Length", len),
            None if chunked => head.header("Transfer-Encoding", "chunked"),
            _ => {}
        }
        match (keep_alive, manner.http_10) {
            (false, _) => head.header("Connection", "close"),
            (true, true) => head.header("Connection", "keep-alive"),
            (true, false) => {}
        }
        let head = head.finish();
        match content {
            _ if manner.head_only || !has_body => self.parts(&mut [IoSlice::new(&head)]).await?,
            Content::Bytes(bytes) => {
                self.parts(&mut [IoSlice::new(&head), IoSlice::new(&bytes)])
                    .await?;
                *self.sent += bytes.len() as u64;
            }
            Content::File(file, range) => {
                Box::pin(self.file(&head, &Arc::new(file), range)).await?
            }
            Content::Stream(stream, len) => {
                Box::pin(self.stream(&head, stream, len, chunked)).await?
            }
        }
        Ok(keep_alive)
    }

    async fn parts(&mut self, mut parts: &mut [IoSlice<'_>]) -> Result<(), Stall> {
        while parts.iter().any(|part| !part.is_empty()) {
            let len = self
                .pace
                .send(&self.backlog, pin!(self.socket.send(parts)))
                .await?;
            IoSlice::advance_slices(&mut parts, len);
        }
        self.flush().await
    }

    async fn flush(&mut self) -> Result<(), Stall> {
        if self.socket.is_tls() {
            let flush = async { self.socket.send_pending().await.map(|()| 0) };
            self.pace.send(&self.backlog, pin!(flush)).await?;
        }
        Ok(())
    }

    async fn file(
        &mut self,
        head: &[u8],
        file: &Arc<File>,
        mut range: std::ops::Range<u64>,
    ) -> Result<(), Stall> {
        self.parts(&mut [IoSlice::new(head)]).await?;
        while !range.is_empty() {
            let send = self
                .socket
                .send_file(file, range.start, range.end - range.start);
            let len = self.pace.send(&self.backlog, pin!(send)).await?;
            if len == 0 {
                return Err(cut_short());
            }
            range.start += len as u64;
            *self.sent += len as u64;
        }
        self.flush().await
    }

    /// A stream that fails, or does not keep to its length, ends the connection, which is how the
    /// client can tell.
    async fn stream(
        &mut self,
        head: &[u8],
        mut stream: super::reply::ByteStream,
        len: Option<u64>,
        chunked: bool,
    ) -> Result<(), Stall> {
        self.parts(&mut [IoSlice::new(head)]).await?;
        let mut total = 0;
        while let Some(bytes) = std::future::poll_fn(|cx| stream.as_mut().poll_next(cx)).await {
            let bytes = bytes.map_err(|_| cut_short())?;
            total += bytes.len() as u64;
            if len.is_some_and(|len| total > len) {
                return Err(cut_short());
            }
            let framed = chunked && !bytes.is_empty();
            let (size, end) = if framed {
                (format!("{:x}\r\n", bytes.len()), "\r\n")
            } else {
                (String::new(), "")
            };
            self.parts(&mut [size.as_bytes(), &bytes, end.as_bytes()].map(IoSlice::new))
                .await?;
            *self.sent += bytes.len() as u64;
            self.io.breathe().await;
        }
        match len {
            Some(len) if total < len => Err(cut_short()),
            _ if chunked => self.parts(&mut [IoSlice::new(b"0\r\n\r\n")]).await,
            _ => Ok(()),
        }
    }
}

fn cut_short() -> Stall {
    Stall::Broken(io::ErrorKind::UnexpectedEof.into())
}
