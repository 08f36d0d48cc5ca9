//! Tries at start what the data path will ask of the kernel, just as it will ask it.
//!
//! A kernel's version, and its list of opcodes, do not say whether an operation takes a given
//! flag on a given kind of file.

use std::io::{self, ErrorKind, Write};
use std::net::{Ipv4Addr, Ipv6Addr, TcpListener, TcpStream};
use std::rc::Rc;
use std::time::Duration;

use super::{Detached, Io, Socket};

const GREETING: &[u8] = b"forebay";
/// Bounds a step that should not wait at all.
const PATIENCE: Duration = Duration::from_secs(2);

/// Whether `READ_FIXED` takes bytes from a socket, and returns at once when there are none.
/// Linux refuses its `RWF_NOWAIT` on a socket before 6.5.
pub(super) async fn reads_fixed(io: &Rc<Io>) -> bool {
    let trial = async {
        let (mut client, mut socket) = connected(io)?;
        match socket.read_block(0, GREETING.len()).await {
            Err(error) if error.kind() == ErrorKind::WouldBlock => {}
            _ => return Ok(false),
        }
        client.write_all(GREETING)?;
        socket.wait_for(GREETING.len()).await?;
        io::Result::Ok(socket.read_block(0, GREETING.len()).await?.bytes() == GREETING)
    };
    matches!(tokio::time::timeout(PATIENCE, trial).await, Ok(Ok(true)))
}

/// Both ends of a connection over loopback.
fn connected(io: &Rc<Io>) -> io::Result<(TcpStream, Socket)> {
    let listener = TcpListener::bind((Ipv4Addr::LOCALHOST, 0))
        .or_else(|_| TcpListener::bind((Ipv6Addr::LOCALHOST, 0)))?;
    let client = TcpStream::connect_timeout(&listener.local_addr()?, PATIENCE)?;
    let (stream, _) = listener.accept()?;
    stream.set_nonblocking(true)?;
    Ok((client, Socket::attach(io, Detached::new(stream, None)?)?))
}
