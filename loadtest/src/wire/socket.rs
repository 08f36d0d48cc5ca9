//! One connection, plain or TLS, with reads and writes that never wait.
//!
//! Large extents go by `sendfile`, and runs of small spans by one vectored write. A connection
//! owns no buffer of its own but what TLS needs.

use std::cell::RefCell;
use std::collections::VecDeque;
use std::io::{self, BufRead, ErrorKind, IoSlice, Write};

use rustix::net::SendFlags;
use rustls::ClientConnection;
use socket2::SockRef;
use tokio::io::Interest;
use tokio::net::TcpStream;

use super::span::{SPANS_AHEAD, Span};
use crate::content::Extent;

/// After this much, a sender that the socket never stops lets the others, and the reply, be seen.
pub(super) const TURN_BYTES: u64 = 2 << 20;
/// Below this, a copy costs less than the extra system calls around a `sendfile`.
const SENDFILE_FROM_BYTES: usize = 48 << 10;
const READ_BYTES: usize = 128 << 10;
/// How much is encrypted ahead of the socket.
const TLS_BATCH_BYTES: usize = 256 << 10;

thread_local! {
    static RECEIVED: RefCell<Vec<u8>> = RefCell::new(vec![0; READ_BYTES]);
    static PLAINTEXT: RefCell<Vec<u8>> = const { RefCell::new(Vec::new()) };
}

pub(super) struct Socket {
    pub(super) tcp: TcpStream,
    tls: Option<Box<ClientConnection>>,
    /// What the server said along with the end of the TLS handshake, as HTTP/2 servers do.
    pub(super) greeting: Vec<u8>,
}

pub(super) fn file_shrank() -> io::Error {
    io::Error::other("a --file became shorter during the run")
}

impl Socket {
    /// Completes the TLS handshake, if there is to be one.
    pub(super) async fn new(tcp: TcpStream, tls: Option<ClientConnection>) -> io::Result<Self> {
        let mut socket = Self {
            tcp,
            tls: tls.map(Box::new),
            greeting: Vec::new(),
        };
        let mut greeting = Vec::new();
        while let Some(tls) = &mut socket.tls {
            tls.set_buffer_limit(None);
            let step = if tls.wants_write() {
                socket.tcp.writable().await?;
                socket.flush()
            } else if tls.is_handshaking() {
                socket.tcp.readable().await?;
                socket.receive(|bytes| greeting.extend_from_slice(bytes))
            } else {
                break;
            };
            match step {
                Err(error) if error.kind() != ErrorKind::WouldBlock => return Err(error),
                _ => {}
            }
        }
        Ok(Self { greeting, ..socket })
    }

    /// Whether there was a TLS handshake that did not settle on `protocol`.
    pub(super) fn declined(&self, protocol: &[u8]) -> bool {
        self.tls
            .as_ref()
            .is_some_and(|tls| tls.alpn_protocol() != Some(protocol))
    }

    /// Passes on what one read brings. The end of the stream is `UnexpectedEof`.
    pub(super) fn receive(&mut self, mut take: impl FnMut(&[u8])) -> io::Result<()> {
        RECEIVED.with_borrow_mut(|buffer| {
            let mut count = None;
            let read = self.tcp.try_io(Interest::READABLE, || {
                // A short read emptied the socket. Saying so spares the read that would find out.
                match *count.insert(rustix::io::read(&self.tcp, &mut buffer[..])?) {
                    1..READ_BYTES => Err(ErrorKind::WouldBlock.into()),
                    _ => Ok(()),
                }
            });
            match (count, &mut self.tls) {
                (None, _) => read,
                (Some(0), _) => Err(ErrorKind::UnexpectedEof.into()),
                (Some(count), Some(tls)) => decrypt(tls, &buffer[..count], take),
                (Some(count), None) => {
                    take(&buffer[..count]);
                    Ok(())
                }
            }
        })
    }

    /// Whether bytes that `send` took have yet to reach the kernel.
    pub(super) fn has_unsent(&self) -> bool {
        self.tls.as_ref().is_some_and(|tls| tls.wants_write())
    }

    pub(super) fn flush(&mut self) -> io::Result<()> {
        while let Some(tls) = self.tls.as_mut().filter(|tls| tls.wants_write()) {
            let mut kernel = &*SockRef::from(&self.tcp);
            self.tcp
                .try_io(Interest::WRITABLE, || tls.write_tls(&mut kernel))?;
        }
        Ok(())
    }

    /// Takes at least one and up to `most` bytes from the front of `spans`.
    pub(super) fn send(&mut self, spans: &VecDeque<Span>, most: usize) -> io::Result<usize> {
        match &mut self.tls {
            Some(tls) => encrypt(tls, spans, most.min(TLS_BATCH_BYTES)),
            None => self
                .tcp
                .try_io(Interest::WRITABLE, || send_plain(&self.tcp, spans, most)),
        }
    }
}

fn send_plain(tcp: &TcpStream, spans: &VecDeque<Span>, mut most: usize) -> io::Result<usize> {
    let mut slices = [IoSlice::new(&[]); SPANS_AHEAD];
    let mut count = 0;
    let mut flags = SendFlags::NOSIGNAL;
    for span in spans.iter().take(SPANS_AHEAD) {
        let len = span.len().min(most);
        let bytes = match span {
            _ if len == 0 => break,
            Span::Bytes(bytes) => &bytes[..len],
            Span::Extent(Extent {
                memory: Some(bytes),
                ..
            }) if len < SENDFILE_FROM_BYTES => &bytes[..len],
            Span::Extent(extent) if count == 0 => {
                let mut offset = extent.offset;
                return match rustix::fs::sendfile(tcp, extent.file, Some(&mut offset), len)? {
                    0 => Err(file_shrank()),
                    sent => Ok(sent),
                };
            }
            Span::Extent(_) => {
                // The framing shares a packet with the payload that follows at once.
                flags |= SendFlags::MORE;
                break;
            }
        };
        slices[count] = IoSlice::new(bytes);
        count += 1;
        most -= len;
    }
    SockRef::from(tcp).send_vectored_with_flags(&slices[..count], flags.bits() as i32)
}

/// Small spans are gathered so that records are full, as they are from any real client.
fn encrypt(tls: &mut ClientConnection, spans: &VecDeque<Span>, most: usize) -> io::Result<usize> {
    let mut slices = Vec::new();
    let mut room = most;
    for span in spans {
        let len = span.len().min(room);
        let bytes = match span {
            _ if len == 0 => break,
            Span::Bytes(bytes) => &bytes[..len],
            Span::Extent(Extent {
                memory: Some(bytes),
                ..
            }) => &bytes[..len],
            Span::Extent(extent) if slices.is_empty() => {
                return PLAINTEXT.with_borrow_mut(|scratch| {
                    match (Extent { len, ..*extent }).bytes(scratch) {
                        Ok(bytes) => tls.writer().write(bytes),
                        Err(error) if error.kind() == ErrorKind::UnexpectedEof => {
                            Err(file_shrank())
                        }
                        Err(error) => Err(error),
                    }
                });
            }
            Span::Extent(_) => break,
        };
        slices.push(IoSlice::new(bytes));
        room -= len;
    }
    tls.writer().write_vectored(&slices)
}

fn decrypt(
    tls: &mut ClientConnection,
    mut records: &[u8],
    mut take: impl FnMut(&[u8]),
) -> io::Result<()> {
    while !records.is_empty() {
        tls.read_tls(&mut records)?;
        let state = tls.process_new_packets().map_err(io::Error::other)?;
        let mut reader = tls.reader();
        while let Ok(bytes @ [_, ..]) = reader.fill_buf() {
            take(bytes);
            let count = bytes.len();
            reader.consume(count);
        }
        if state.peer_has_closed() {
            return Err(ErrorKind::UnexpectedEof.into());
        }
    }
    Ok(())
}
