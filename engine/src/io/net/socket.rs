//! A client's connection, plain or under TLS.
//!
//! Waiting and reading are separate steps, and no read ever waits. So a connection whose client
//! is silent holds no buffer, no pipe and no operation in the ring, and any wait can be dropped.
//!
//! Each read tells how many bytes it has left, and readiness is cleared whenever they are counted.
//! Until the socket is ready again, a wait therefore needs no system call to know where it stands.

use std::io::{self, IoSlice, Write};
use std::net::{Shutdown, TcpStream};
use std::os::fd::AsRawFd;
use std::rc::Rc;
use std::sync::Arc;
use std::time::{Duration, Instant};

use rustix::net::{SendAncillaryBuffer, SendFlags};
use socket2::SockRef;
use tokio::io::Interest;
use tokio::io::unix::AsyncFd;

use super::arrival::Arrivals;
use super::records::Records;
use super::sockopt::round_trip;
use super::window::{Window, highest_mark};
use crate::io::fs::excerpt::Excerpt;
use crate::io::resources::Io;
use crate::io::tls::{Channel, Http2, MAX_RECORD, Tls};

/// The most that one call throws away.
const MAX_BURST: usize = 8 << 20;
/// The bytes that one connection may read or send before the others get a turn.
const MAX_UNYIELDED: usize = 512 << 10;
/// Any receive buffer can hold so many unread bytes.
const ALWAYS_FITS: usize = 16 << 10;
/// A client that is silent for this long may lose its large receive buffer.
const SHRINK_AFTER: Duration = Duration::from_secs(1);

/// A connection that belongs to no worker yet.
pub(crate) struct Detached {
    stream: Arc<TcpStream>,
    window: Window,
    tls: Option<Box<Channel>>,
    records: Records,
    arrivals: Arrivals,
}

impl Detached {
    /// `stream` must be non-blocking.
    pub(crate) fn new(io: &Io, stream: TcpStream, tls: Option<&Tls>, http2: Http2) -> Self {
        Self {
            stream: Arc::new(stream),
            window: Window::new(&io.memory),
            tls: tls.map(|tls| Box::new(tls.channel(http2))),
            records: Records::default(),
            arrivals: Arrivals::default(),
        }
    }
}

pub(crate) struct Socket {
    pub(super) io: Rc<Io>,
    pub(super) stream: Rc<AsyncFd<Arc<TcpStream>>>,
    pub(in crate::io) window: Window,
    pub(super) tls: Option<Box<Channel>>,
    pub(super) records: Records,
    pub(in crate::io) arrivals: Arrivals,
    /// The bytes read or sent without waiting since the worker's other connections last had a turn.
    pub(super) unyielded: usize,
    round_trip: Option<Duration>,
}

impl Socket {
    pub(crate) fn attach(io: &Rc<Io>, detached: Detached) -> io::Result<Self> {
        // SAFETY: the stream owns its descriptor, and keeps it open for as long as it is held.
        let stream = Rc::new(unsafe { AsyncFd::register(detached.stream) }?);
        Ok(Self {
            io: Rc::clone(io),
            stream,
            window: detached.window,
            tls: detached.tls,
            records: detached.records,
            arrivals: detached.arrivals,
            unyielded: 0,
            round_trip: None,
        })
    }

    pub(crate) fn detach(self) -> Detached {
        Detached {
            stream: Arc::clone(self.stream()),
            window: self.window,
            tls: self.tls,
            records: self.records,
            arrivals: self.arrivals,
        }
    }

    pub(in crate::io) fn stream(&self) -> &Arc<TcpStream> {
        self.stream.get_ref()
    }

    pub(crate) fn is_tls(&self) -> bool {
        self.tls.is_some()
    }

    /// Counts the bytes that wait in the kernel.
    pub(crate) fn queued(&self) -> usize {
        let len = rustix::io::ioctl_fionread(&**self.stream()).map_or(0, |len| len as usize);
        self.arrivals.unread.set(Some(len));
        self.clear_readiness();
        len
    }

    /// The bytes that are known to wait, without counting them again.
    pub(crate) fn known_queued(&self) -> usize {
        self.arrivals.unread.get().unwrap_or(0)
    }

    /// Events reach tokio only when this thread waits, so none is lost since a count just before.
    pub(super) fn clear_readiness(&self) {
        let _ = self.stream.try_io(Interest::READABLE, |_| {
            Err::<(), _>(io::ErrorKind::WouldBlock.into())
        });
    }

    /// When the bytes that have been read reached this host.
    pub(crate) fn arrived_at(&mut self) -> Instant {
        self.arrivals.last(&self.io.clock)
    }

    /// The fewest bytes that must wait in the kernel before reads can deliver `len`.
    pub(crate) fn bytes_for(&self, len: u64) -> usize {
        let len = usize::try_from(len).unwrap_or(usize::MAX);
        len.saturating_sub(self.records.partial.len())
            .max(self.records.missing())
            .max(1)
    }

    /// How many of the kernel's bytes to read when `len` more are wanted. If those have not all
    /// come, the start of a TLS record is better left where it is.
    pub(crate) fn bytes_to_read(&self, len: u64) -> usize {
        let len = usize::try_from(len).unwrap_or(usize::MAX);
        if !self.is_tls() {
            return len;
        }
        match self.known_queued() {
            queued if (1..len).contains(&queued) => self.records.round_down(queued),
            _ => len.saturating_add(len / 256 + MAX_RECORD),
        }
    }

    /// Grows the receive buffer so that `len` bytes can gather in it, as far as the budget allows, and
    /// says how many can without slowing a client that sends `rate` bytes a second.
    pub(crate) fn make_room(&mut self, len: usize, rate: f64) -> usize {
        if len <= ALWAYS_FITS.max(self.known_queued()) {
            return len;
        }
        let stream = self.stream.get_ref();
        let round_trip = self.round_trip.get_or_insert_with(|| round_trip(stream));
        let in_flight = (rate * round_trip.as_secs_f64()) as usize;
        let size = self.window.grow(stream, 4 * len + 8 * in_flight);
        len.min(highest_mark(size, in_flight))
    }

    /// Lets the worker's other connections run, and the writes that are queued start.
    pub(crate) async fn yield_turn(&mut self) {
        if self.unyielded < MAX_UNYIELDED {
            return self.io.yield_turn().await;
        }
        self.unyielded = 0;
        tokio::task::yield_now().await;
    }

    /// Waits until `len` bytes have arrived, the kernel will take no more, or the stream has ended.
    /// One wake-up for many is much cheaper than one for each packet. The caller must see to what
    /// TLS has to send.
    pub(crate) async fn arrival_of(&mut self, len: usize) -> io::Result<()> {
        let is_signalled = self.stream.try_io(Interest::READABLE, |_| Ok(())).is_ok();
        let has_come = match self.arrivals.unread.get() {
            Some(unread) if unread >= len || !is_signalled => unread >= len,
            Some(_) if len == 1 => true,
            _ => self.queued() >= len,
        };
        if has_come || (self.tls.as_ref()).is_some_and(|tls| tls.check_open().is_err()) {
            return Ok(());
        }
        self.window.set_low_water(self.stream.get_ref(), len);
        drop(self.stream.readable().await?);
        self.unyielded = 0;
        Ok(())
    }

    /// As `arrival_of`, once TLS has sent what it has. A client that has gone shows at a read, after
    /// what it did send.
    async fn send_and_await(&mut self, len: usize) -> io::Result<()> {
        let _ = self.send_pending().await;
        self.arrival_of(len).await
    }

    /// Waits for `len` bytes, and says how many wait then, at least.
    pub(crate) async fn wait_for(&mut self, len: usize) -> io::Result<usize> {
        self.send_and_await(len).await?;
        Ok(match self.known_queued() {
            known if known >= len => known,
            _ => self.queued(),
        })
    }

    /// Waits for any byte, from a client that may take long to send one.
    pub(crate) async fn wait_while_silent(&mut self) -> io::Result<()> {
        if self.window.has_grown() {
            match tokio::time::timeout(SHRINK_AFTER, self.send_and_await(1)).await {
                Ok(result) => return result,
                Err(_) => self.window.shrink_if_scarce(self.stream.get_ref()),
            }
        }
        self.send_and_await(1).await
    }

    /// Throws away all that arrives, until the stream ends or fails. Nothing can be read afterwards,
    /// but sending can go on meanwhile.
    pub(crate) fn drain(&mut self) -> impl Future<Output = ()> + use<> {
        self.window.set_low_water(self.stream.get_ref(), 1);
        let has_unread = self.arrivals.unread.get() != Some(0);
        let stream = Rc::clone(&self.stream);
        let discard = |stream: &Arc<TcpStream>| {
            // SAFETY: with MSG_TRUNC, TCP drops the bytes and never touches the buffer.
            let len = unsafe {
                libc::recv(
                    stream.as_raw_fd(),
                    std::ptr::null_mut(),
                    MAX_BURST,
                    libc::MSG_TRUNC,
                )
            };
            usize::try_from(len).map_err(|_| io::Error::last_os_error())
        };
        async move {
            // A read or a count may have cleared the readiness of bytes that are still there.
            if has_unread {
                let _ = discard(stream.get_ref());
            }
            while matches!(stream.async_io(Interest::READABLE, discard).await, Ok(1..)) {}
        }
    }

    /// Sends some of `parts`, waiting for room if there is none. Under TLS, `send_pending` must
    /// follow the last call. If a file follows at once, its first bytes share their packet.
    pub(crate) async fn send(
        &mut self,
        parts: &[IoSlice<'_>],
        precedes_file: bool,
    ) -> io::Result<usize> {
        self.send_pending().await?;
        let send = |stream: &Arc<TcpStream>| send_plain(stream, parts, precedes_file);
        let sent = match &mut self.tls {
            Some(tls) => tls.seal(parts),
            None => match send(self.stream.get_ref()) {
                Err(error) if error.kind() == io::ErrorKind::WouldBlock => {
                    self.stream.async_io(Interest::WRITABLE, send).await
                }
                other => other,
            },
        };
        sent.inspect(|len| self.unyielded += len)
    }

    /// Sends what there is room for, and takes that from the front of `bytes`. False if some is
    /// left, there or in the TLS channel, for after [`room`](Self::room).
    pub(crate) fn send_now(&mut self, bytes: &mut &[u8]) -> io::Result<bool> {
        let stream = self.stream.get_ref();
        let mut send = || loop {
            if let Some(tls) = &mut self.tls {
                send_records(tls, stream)?;
            }
            let len = match &mut self.tls {
                _ if bytes.is_empty() => return Ok(true),
                Some(tls) => tls.seal(&[IoSlice::new(bytes)])?,
                None => send_plain(stream, &[IoSlice::new(bytes)], false)?,
            };
            *bytes = &bytes[len..];
        };
        match send() {
            Err::<_, io::Error>(error) if error.kind() == io::ErrorKind::WouldBlock => {
                // Events reach tokio only when this thread waits, so none can be lost since the send.
                let _ = (self.stream).try_io(Interest::WRITABLE, |_| Err::<(), _>(error));
                Ok(false)
            }
            other => other,
        }
    }

    /// Waits until more can be sent. Reading can go on meanwhile.
    pub(crate) fn room(&self) -> impl Future<Output = ()> + use<> {
        let stream = Rc::clone(&self.stream);
        async move { drop(stream.writable().await) }
    }

    /// Sends the records that the TLS channel has ready.
    pub(crate) async fn send_pending(&mut self) -> io::Result<()> {
        match &mut self.tls {
            Some(tls) if !tls.outgoing().is_empty() => {
                self.stream
                    .async_io(Interest::WRITABLE, |stream| send_records(tls, stream))
                    .await
            }
            _ => Ok(()),
        }
    }

    /// Sends some of the front of `excerpt`, on a plain socket. Zero means that the file is shorter.
    pub(crate) async fn send_file(&mut self, excerpt: &mut Excerpt) -> io::Result<usize> {
        loop {
            let mut room = self.stream.writable().await?;
            match excerpt.send(&self.io, self.stream()).await {
                Err(error) if error.kind() == io::ErrorKind::WouldBlock => room.clear_ready(),
                other => return other.inspect(|len| self.unyielded += len),
            }
        }
    }

    /// Keeps a packet that is not full until the close, which must follow soon. A short reply, TLS's
    /// last alert and the stream's end then leave as one.
    pub(crate) fn expect_close(&self) {
        let _ = SockRef::from(&**self.stream()).set_tcp_cork(true);
    }

    /// Makes sure that a TLS client cannot take what it has been sent for complete.
    pub(crate) fn abort(&mut self) {
        self.tls.iter_mut().for_each(|tls| tls.abort());
    }

    /// Tells the client that all has been sent, and waits for it to close. To close with unread
    /// bytes would reset the connection, and a reply could be lost with it.
    pub(crate) async fn close(&mut self) {
        self.tls.iter_mut().for_each(|tls| tls.close());
        let _ = self.send_pending().await;
        self.end_sending();
        self.drain().await;
    }

    /// Tells the client that nothing more will be sent. Reading goes on.
    pub(crate) fn end_sending(&mut self) {
        if let Some(tls) = &mut self.tls {
            tls.close();
            let _ = send_records(tls, self.stream.get_ref());
        }
        let _ = self.stream().shutdown(Shutdown::Write);
    }
}

fn send_plain(stream: &TcpStream, parts: &[IoSlice<'_>], has_more: bool) -> io::Result<usize> {
    let (control, mut flags) = (&mut SendAncillaryBuffer::default(), SendFlags::NOSIGNAL);
    flags.set(SendFlags::MORE, has_more);
    Ok(rustix::net::sendmsg(stream, parts, control, flags)?)
}

fn send_records(tls: &mut Channel, mut stream: &TcpStream) -> io::Result<()> {
    while !tls.outgoing().is_empty() {
        tls.mark_sent(stream.write(tls.outgoing())?);
    }
    Ok(())
}
