//! One listening socket for each worker, all on one port.

use std::io;
use std::net::{SocketAddr, TcpListener, TcpStream};

use socket2::{Domain, SockRef, Socket, Type};
use tokio::io::Interest;
use tokio::io::unix::AsyncFd;

use super::sockopt::report_arrivals;

const BACKLOG: i32 = 8192;
/// With this little memory, a slow download may have only so much waiting to be sent.
const SCARCE_MEMORY: usize = 2 << 30;
const MAX_UNSENT: u32 = 256 << 10;

/// Fails if another program listens on `address`, even one that uses `SO_REUSEPORT`.
pub(crate) fn bind_listeners(
    mut address: SocketAddr,
    count: usize,
    memory_limit: usize,
) -> io::Result<Vec<TcpListener>> {
    let mut listeners = Vec::with_capacity(count);
    for index in 0..count {
        let socket = Socket::new(
            Domain::for_address(address),
            Type::STREAM.nonblocking(),
            None,
        )?;
        socket.set_reuse_address(true)?;
        // The first socket binds as the port's sole owner, and only then lets the others in.
        socket.set_reuse_port(index > 0)?;
        socket.bind(&address.into())?;
        socket.set_reuse_port(count > 1)?;
        // Accepted sockets inherit these.
        socket.set_tcp_nodelay(true)?;
        report_arrivals(&socket);
        if memory_limit <= SCARCE_MEMORY {
            socket.set_tcp_notsent_lowat(MAX_UNSENT)?;
        }
        socket.listen(BACKLOG)?;
        let listener = TcpListener::from(socket);
        address = listener.local_addr()?;
        listeners.push(listener);
    }
    Ok(listeners)
}

/// A listening socket that belongs to the calling worker.
pub(crate) struct Listener(AsyncFd<TcpListener>);

impl Listener {
    pub(crate) fn attach(listener: TcpListener) -> io::Result<Self> {
        // SAFETY: the listener owns its descriptor, and keeps it open for as long as it is held.
        Ok(Self(unsafe {
            AsyncFd::register_with_interest(listener, Interest::READABLE)
        }?))
    }

    /// The next connection, as a non-blocking socket. It waits for readiness and not in the ring,
    /// where an accept that is dropped would leak its descriptor.
    pub(crate) async fn accept(&self) -> io::Result<(TcpStream, SocketAddr)> {
        let accept = |listener: &TcpListener| {
            SockRef::from(listener).accept4(libc::SOCK_NONBLOCK | libc::SOCK_CLOEXEC)
        };
        let (socket, peer) = self.0.async_io(Interest::READABLE, accept).await?;
        Ok((
            socket.into(),
            peer.as_socket().ok_or(io::ErrorKind::ConnectionAborted)?,
        ))
    }
}
