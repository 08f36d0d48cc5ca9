//! Tries at start what the data path will ask of the kernel, just as it will ask it.
//!
//! A kernel's version, and its list of opcodes, do not say whether an operation takes a given
//! flag on a given kind of file.

use std::io::{self, ErrorKind, Write};
use std::net::{Ipv4Addr, Ipv6Addr, TcpListener, TcpStream};
use std::rc::Rc;
use std::sync::Arc;
use std::time::Duration;

use super::buffer::block::Block;
use super::fs::area::{Area, PinnedArea};
use super::fs::file::Persistence;
use super::host::memory::SMALL_BUFFER_LEN;
use super::net::socket::{Detached, Socket};
use super::resources::{Abilities, Io};
use super::write::writer::Writer;

const GREETING: &[u8] = b"forebay";
const FILE_NAME: &str = "probe";
/// Bounds a step that should not wait at all.
const PATIENCE: Duration = Duration::from_secs(2);

/// Where files will be written, and how.
pub(crate) struct ProbeSite {
    pub(crate) area: Arc<Area>,
    pub(crate) alignment: Option<usize>,
    pub(crate) persistence: Persistence,
}

/// Finds what works in this runtime. It fails if the ring cannot write files that threads could.
/// It blocks.
pub(super) async fn probe(io: &Rc<Io>, site: Option<&ProbeSite>) -> io::Result<Abilities> {
    let has_ring = io.ring.is_some();
    let mut found = Abilities {
        fixed_reads: has_ring,
        ..Abilities::default()
    };
    io.abilities.set(found);
    found.fixed_reads = has_ring
        && matches!(
            tokio::time::timeout(PATIENCE, reads(io)).await,
            Ok(Ok(true))
        );
    if let Some(site) = site {
        found = best_writes(io, site, found).await?;
        io.abilities.set(found);
        found.splices = splices(io, site).await.unwrap_or(false);
        let _ = site.area.remove(FILE_NAME);
    }
    Ok(found)
}

/// Whether a read into a large buffer takes a socket's bytes, and returns at once when there are
/// none. Before 6.5, Linux refuses `RWF_NOWAIT` in a `READ_FIXED` on a socket.
async fn reads(io: &Rc<Io>) -> io::Result<bool> {
    let (mut client, mut socket) = connected(io)?;
    let read = async |socket: &mut Socket| {
        socket
            .read_block(0, SMALL_BUFFER_LEN, SMALL_BUFFER_LEN, |_, room| room)
            .await
    };
    if !read(&mut socket)
        .await
        .is_err_and(|error| error.kind() == ErrorKind::WouldBlock)
    {
        return Ok(false);
    }
    client.write_all(GREETING)?;
    socket.wait_for(GREETING.len()).await?;
    Ok(read(&mut socket).await?.bytes() == GREETING && io.counters.read_fixed.get() > 0)
}

async fn best_writes(io: &Rc<Io>, site: &ProbeSite, base: Abilities) -> io::Result<Abilities> {
    let mut failure = None;
    let fixed = io.counters.buffers_registered.get() > 0;
    for alignment in [site.alignment, None] {
        for fixed_writes in [fixed, false] {
            let trial = Abilities {
                alignment,
                fixed_writes,
                ..base
            };
            io.abilities.set(trial);
            let direct = io.counters.written_direct.get();
            let mut written = Ok(());
            for is_grouped in [false, true] {
                written = written.and(writes(io, site, is_grouped).await);
                let _ = site.area.remove(FILE_NAME);
            }
            match written {
                Ok(()) if alignment.is_none() || io.counters.written_direct.get() > direct => {
                    return Ok(trial);
                }
                Ok(()) => {}
                // A full store must still open, and says nothing of the kernel.
                Err(error)
                    if matches!(
                        error.kind(),
                        ErrorKind::StorageFull | ErrorKind::QuotaExceeded | ErrorKind::FileTooLarge
                    ) =>
                {
                    return Ok(trial);
                }
                Err(error) => failure = Some(error),
            }
        }
    }
    match failure.filter(|_| io.ring.is_some()) {
        Some(error) => Err(io::Error::new(
            error.kind(),
            format!("it cannot write in the store: {error}"),
        )),
        None => Ok(base),
    }
}

/// Writes a file in a group, or else one that has a direct part and then an unaligned tail, and reads
/// it back.
async fn writes(io: &Rc<Io>, site: &ProbeSite, is_grouped: bool) -> io::Result<()> {
    let expected: Vec<u8> = (0..=250)
        .cycle()
        .take(SMALL_BUFFER_LEN + GREETING.len())
        .collect();
    let (first, tail) = expected.split_at(SMALL_BUFFER_LEN);
    let mut block = io.empty_block(0, first.len()).await;
    block.append(first);
    let mut writer = Writer::create(io, &PinnedArea::new(&site.area), FILE_NAME.into());
    writer.push(block.bytes(), &block).await?;
    if !is_grouped {
        writer.submit(&mut block);
        writer.push(tail, &block).await?;
    }
    writer.close(&mut block, site.persistence).finish().await?;
    match site.area.read(FILE_NAME)? {
        Some(found) if found == if is_grouped { first } else { &expected } => Ok(()),
        _ => Err(io::Error::other("a file did not hold what was written")),
    }
}

async fn splices(io: &Rc<Io>, site: &ProbeSite) -> io::Result<bool> {
    let (mut client, mut socket) = connected(io)?;
    client.write_all(GREETING)?;
    tokio::time::timeout(PATIENCE, socket.wait_for(GREETING.len())).await??;
    let mut writer = Writer::create(io, &PinnedArea::new(&site.area), FILE_NAME.into());
    let moved = writer.splice(&mut socket, 2 * GREETING.len()).await;
    writer
        .close(&mut Block::default(), Persistence::Cached)
        .finish()
        .await?;
    Ok(moved?.transpose()?.is_some() && site.area.read(FILE_NAME)?.as_deref() == Some(GREETING))
}

/// Both ends of a connection over loopback.
fn connected(io: &Rc<Io>) -> io::Result<(TcpStream, Socket)> {
    let listener = TcpListener::bind((Ipv4Addr::LOCALHOST, 0))
        .or_else(|_| TcpListener::bind((Ipv6Addr::LOCALHOST, 0)))?;
    let client = TcpStream::connect_timeout(&listener.local_addr()?, PATIENCE)?;
    let (stream, _) = listener.accept()?;
    stream.set_nonblocking(true)?;
    Ok((
        client,
        Socket::attach(io, Detached::new(io, stream, None, super::Http2::Off))?,
    ))
}
