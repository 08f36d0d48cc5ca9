//! A client's connection, plain or under TLS.
//!
//! Waiting and reading are separate steps, and no read ever waits. So a connection whose client
//! is silent holds no buffer, no pipe and no operation in the ring, and any wait can be dropped.

use std::io::{self, IoSlice};
use std::net::{Shutdown, TcpStream};
use std::os::fd::AsRawFd;
use std::rc::Rc;
use std::sync::Arc;

use io_uring::opcode;
use io_uring::types::Fd;
use rustix::net::{RecvFlags, SendAncillaryBuffer, SendFlags};
use tokio::io::Interest;
use tokio::io::unix::AsyncFd;

use super::tls::{MAX_RECORD, Session};
use super::{BUFFER_LEN, Block, File, Io, Tls};

const LARGE_READ: usize = 128 << 10;
/// What a new socket can take with room to spare.
const DEFAULT_ROOM: usize = 16 << 10;

/// A connection that belongs to no worker yet.
pub(crate) struct Detached {
    stream: Arc<TcpStream>,
    tls: Option<Box<Session>>,
}

impl Detached {
    /// `stream` must be non-blocking.
    pub(crate) fn new(stream: TcpStream, tls: Option<&Tls>) -> io::Result<Self> {
        Ok(Self {
            stream: Arc::new(stream),
            tls: tls.map(Tls::session).transpose()?.map(Box::new),
        })
    }
}

pub(crate) struct Socket {
    io: Rc<Io>,
    stream: Rc<AsyncFd<Arc<TcpStream>>>,
    tls: Option<Box<Session>>,
    low_water: usize,
    /// The highest mark that the receive buffer has been grown for.
    room: usize,
}

impl Socket {
    pub(crate) fn attach(io: &Rc<Io>, Detached { stream, tls }: Detached) -> io::Result<Self> {
        // SAFETY: the stream owns its descriptor, and keeps it open for as long as it is held.
        let stream = Rc::new(unsafe { AsyncFd::register(stream) }?);
        Ok(Self {
            io: Rc::clone(io),
            stream,
            tls,
            low_water: 1,
            room: DEFAULT_ROOM,
        })
    }

    pub(crate) fn detach(mut self) -> Detached {
        self.set_low_water(1);
        Detached {
            stream: Arc::clone(self.stream()),
            tls: self.tls,
        }
    }

    pub(super) fn stream(&self) -> &Arc<TcpStream> {
        self.stream.get_ref()
    }

    pub(crate) fn is_tls(&self) -> bool {
        self.tls.is_some()
    }

    /// The bytes that wait in the kernel.
    fn queued(&self) -> usize {
        rustix::io::ioctl_fionread(&**self.stream()).map_or(0, |len| len as usize)
    }

    /// How many bytes a read would deliver now. Under TLS that is not known.
    pub(crate) fn queued_plaintext(&self) -> Option<usize> {
        self.tls.is_none().then(|| self.queued())
    }

    /// Whether reads can deliver `len` bytes at once. Under TLS the answer is a guess, and a
    /// wrong yes only makes a read short.
    fn has(&mut self, len: usize) -> bool {
        match self.tls.as_mut().map(|tls| tls.plaintext_len()) {
            None => self.queued() >= len,
            Some(plain) => plain >= len || self.queued() >= Self::ciphertext_floor(len),
        }
    }

    /// A part of what is wanted may sit in the session already, as a record or the start of one.
    fn ciphertext_floor(len: usize) -> usize {
        len.saturating_sub(2 * MAX_RECORD).max(1)
    }

    /// Waits until `len` bytes have arrived, the kernel will take no more, or the stream has ended.
    /// One wake-up for a whole buffer is much cheaper than one for each packet.
    pub(crate) async fn wait_for(&mut self, len: usize) -> io::Result<()> {
        self.send_pending().await?;
        if self.has(len) {
            return Ok(());
        }
        // Events reach tokio only when this thread waits, so none can be lost since the look above.
        let _ = self.stream.try_io(Interest::READABLE, |_| {
            Err::<(), _>(io::ErrorKind::WouldBlock.into())
        });
        self.set_low_water(if self.is_tls() {
            Self::ciphertext_floor(len)
        } else {
            len
        });
        self.stream.readable().await.map(drop)
    }

    fn set_low_water(&mut self, len: usize) {
        // The kernel grows the receive buffer to just the mark. The window then closes a little
        // short of it, and both ends wait for timers. A higher mark, set first, leaves room, and
        // unlike SO_RCVBUF it does not turn off the kernel's own tuning.
        if len > self.room {
            self.room = len.next_power_of_two();
            self.ask_low_water(4 * self.room);
        }
        if len != self.low_water {
            self.ask_low_water(len);
        }
    }

    fn ask_low_water(&mut self, len: usize) {
        self.low_water = len;
        let value = len as libc::c_int;
        let (fd, size) = (
            self.stream.as_raw_fd(),
            size_of_val(&value) as libc::socklen_t,
        );
        // SAFETY: the descriptor is open, and the pointer and size describe `value`. A refusal
        // only brings earlier wake-ups.
        unsafe {
            libc::setsockopt(
                fd,
                libc::SOL_SOCKET,
                libc::SO_RCVLOWAT,
                (&raw const value).cast(),
                size,
            )
        };
    }

    /// Appends up to `len` bytes to `inbox`, without waiting. Zero means the end of the stream.
    pub(crate) fn read_small(&mut self, inbox: &mut Vec<u8>, len: usize) -> io::Result<usize> {
        let start = inbox.len();
        inbox.resize(start + len, 0);
        let result = self.read_now(&mut inbox[start..]);
        inbox.truncate(start + result.as_ref().unwrap_or(&0));
        result
    }

    /// Throws away all that arrives, until the stream ends or fails. Nothing can be read afterwards,
    /// but sending can go on meanwhile.
    pub(crate) fn drain(&mut self) -> impl Future<Output = ()> + use<> {
        self.set_low_water(1);
        let stream = Rc::clone(&self.stream);
        let discard = |stream: &Arc<TcpStream>| {
            // SAFETY: with MSG_TRUNC, TCP drops the bytes and never touches the buffer.
            let len = unsafe {
                libc::recv(
                    stream.as_raw_fd(),
                    std::ptr::null_mut(),
                    16 * BUFFER_LEN,
                    libc::MSG_TRUNC,
                )
            };
            usize::try_from(len).map_err(|_| io::Error::last_os_error())
        };
        async move {
            // `wait_for` may have cleared the readiness of bytes that are still there.
            let _ = discard(stream.get_ref());
            while matches!(stream.async_io(Interest::READABLE, discard).await, Ok(1..)) {}
        }
    }

    fn read_now(&mut self, target: &mut [u8]) -> io::Result<usize> {
        let stream = self.stream.get_ref();
        let len = match &mut self.tls {
            Some(tls) => tls
                .read(stream, target)
                .inspect(|&len| self.io.counters.copied.add(len))?,
            None => rustix::net::recv(&**stream, target, RecvFlags::empty())?.0,
        };
        self.io.counters.read_plain.add(len);
        Ok(len)
    }

    /// Waits for a pool buffer, and reads up to `len` bytes into it at `position`, without
    /// waiting for the client. An empty block means the end of the stream.
    pub(crate) async fn read_block(&mut self, position: usize, len: usize) -> io::Result<Block> {
        assert!(position + len <= BUFFER_LEN);
        let ring = self.io.ring.as_ref().filter(|_| self.tls.is_none());
        // In a batch of large reads, each would have left the cache before it was searched, and
        // the disk would wait for all of them before it got the first.
        let io = Rc::clone(&self.io);
        let _turn = match ring {
            Some(_) if len >= LARGE_READ => io.large_read.acquire().await.ok(),
            _ => None,
        };
        let mut buffer = self.io.pool.take().await;
        let Some(ring) = ring else {
            let len = self.read_now(&mut buffer.as_mut_slice()[position..position + len])?;
            return Ok(Block::new(buffer, position..position + len));
        };
        let (fd, target) = (Fd(self.stream.as_raw_fd()), buffer.at(position));
        let (entry, counter) = if buffer.is_registered() && self.io.reads_fixed.get() {
            let entry =
                opcode::ReadFixed::new(fd, target, len as u32, 0).rw_flags(libc::RWF_NOWAIT);
            (entry.build(), &self.io.counters.read_fixed)
        } else {
            let entry = opcode::Recv::new(fd, target, len as u32).flags(libc::MSG_DONTWAIT);
            (entry.build(), &self.io.counters.read_plain)
        };
        let [slot] = ring.reserve().await;
        // SAFETY: the range lies in the buffer, which the operation alone owns, like the descriptor.
        let (result, (buffer, _)) =
            unsafe { slot.submit(entry, (buffer, Arc::clone(self.stream()))) }.await;
        let len = result?;
        counter.add(len);
        Ok(Block::new(buffer, position..position + len))
    }

    /// Sends some of `parts`, waiting for room if there is none. Under TLS, `send_pending` must
    /// follow the last call.
    pub(crate) async fn send(&mut self, parts: &[IoSlice<'_>]) -> io::Result<usize> {
        self.send_pending().await?;
        if let Some(tls) = &mut self.tls {
            return tls.write(parts);
        }
        let send = |stream: &Arc<TcpStream>| {
            Ok(rustix::net::sendmsg(
                &**stream,
                parts,
                &mut SendAncillaryBuffer::default(),
                SendFlags::NOSIGNAL,
            )?)
        };
        match send(self.stream()) {
            Err::<_, io::Error>(error) if error.kind() == io::ErrorKind::WouldBlock => {
                self.stream.async_io(Interest::WRITABLE, send).await
            }
            other => other,
        }
    }

    /// Sends the records that the TLS session has ready.
    pub(crate) async fn send_pending(&mut self) -> io::Result<()> {
        match &mut self.tls {
            Some(tls) if tls.has_records() => {
                self.stream
                    .async_io(Interest::WRITABLE, |stream| tls.send_records(stream))
                    .await
            }
            _ => Ok(()),
        }
    }

    /// Sends some of the `len` bytes of `file` at `offset`. Zero means that the file is shorter.
    ///
    /// `sendfile` splices through a pipe that the kernel keeps for the thread, so a slow reader
    /// holds none.
    pub(crate) async fn send_file(
        &mut self,
        file: &Arc<File>,
        offset: u64,
        len: u64,
    ) -> io::Result<usize> {
        if self.is_tls() {
            let file = Arc::clone(file);
            let mut bytes = vec![0; len.min(3 * MAX_RECORD as u64) as usize];
            let read = move || {
                let len = std::os::unix::fs::FileExt::read_at(file.as_std(), &mut bytes, offset)?;
                bytes.truncate(len);
                Ok(bytes)
            };
            self.send_pending().await?;
            let bytes = self.io.blocking(read).await?;
            return self.send(&[IoSlice::new(&bytes)]).await;
        }
        loop {
            let mut room = self.stream.writable().await?;
            let (stream, file) = (Arc::clone(self.stream()), Arc::clone(file));
            let len = len.min(4 * BUFFER_LEN as u64) as usize;
            let send = move || {
                Ok(rustix::fs::sendfile(
                    &*stream,
                    &*file,
                    Some(&mut { offset }),
                    len,
                )?)
            };
            match self.io.blocking(send).await {
                Err(error) if error.kind() == io::ErrorKind::WouldBlock => room.clear_ready(),
                other => return other,
            }
        }
    }

    /// Tells the client that nothing more will be sent. Reading goes on.
    pub(crate) fn end_sending(&mut self) {
        if let Some(tls) = &mut self.tls {
            tls.close(self.stream.get_ref());
        }
        let _ = self.stream().shutdown(Shutdown::Write);
    }
}
