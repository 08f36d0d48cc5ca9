//! Moves a raw body from socket to file through a pipe, without its entering user space.

use std::io;
use std::os::fd::{AsFd, AsRawFd};
use std::rc::Rc;
use std::sync::Arc;

use io_uring::types::Fd;
use io_uring::{opcode, squeue};
use rustix::pipe::{self, SpliceFlags};

use super::pipes::Lease;
use crate::io::errors::{as_would_block, is_transient};
use crate::io::fs::fault::FileOp;
use crate::io::fs::file::{File, retry};
use crate::io::host::threads::Lane;
use crate::io::net::socket::Socket;
use crate::io::resources::Io;

fn entry(from: &impl AsFd, to: &impl AsFd, offset: i64, len: usize) -> squeue::Entry {
    let [from, to] = [from.as_fd(), to.as_fd()].map(|fd| Fd(fd.as_raw_fd()));
    let splice = opcode::Splice::new(from, -1, to, offset, len as u32);
    splice.flags(SpliceFlags::NONBLOCK.bits()).build()
}

fn splice(
    from: &impl AsFd,
    to: &impl AsFd,
    mut offset: Option<u64>,
    len: usize,
) -> io::Result<usize> {
    let flags = SpliceFlags::NONBLOCK;
    Ok(pipe::splice(from, None, to, offset.as_mut(), len, flags)?)
}

impl Io {
    /// Takes up to `len` bytes from `socket`. Returns how many, once they have left the socket,
    /// and a future that ends when they are all in `file` at `offset`.
    pub(super) async fn splice(
        self: &Rc<Self>,
        socket: &mut Socket,
        lease: Rc<Lease>,
        file: &Arc<File>,
        offset: u64,
        len: usize,
    ) -> io::Result<(usize, impl Future<Output = io::Result<()>> + use<>)> {
        let stream = &Arc::clone(socket.stream());
        socket.window.before_read(stream, len);
        socket.arrivals.forget();
        let (taken, linked) = if let Some(ring) = &self.ring {
            let [first, second] = ring.reserve().await;
            // A splice from a socket is nearly always short, which would cancel an IO_LINK successor.
            let fill = entry(stream, &lease.pipe.input, -1, len).flags(squeue::Flags::IO_HARDLINK);
            let drain = entry(&lease.pipe.output, file, offset as i64, len);
            // SAFETY: the entries name only descriptors, and each is given their owners.
            let (fill, drain) = unsafe {
                (
                    first.submit(fill, (Arc::clone(stream), Rc::clone(&lease))),
                    second.submit(drain, (Arc::clone(file), Rc::clone(&lease))),
                )
            };
            (fill.await.0, Some(drain))
        } else {
            (splice(stream, &lease.pipe.input, None, len), None)
        };
        socket.window.after_read(stream, len);
        let taken = taken.map_err(as_would_block)?;
        let (io, file) = (Rc::clone(self), Arc::clone(file));
        let rest = async move {
            let mut done = 0;
            if let Some(drain) = linked {
                done = match drain.await.0 {
                    Err(error) if is_transient(&error) => 0,
                    other => other?,
                };
            }
            // What a linked splice has left in the pipe, or all of it where there is no ring.
            while done < taken {
                let len = file.seam.allow(FileOp::Write, taken - done)?;
                let (pipe, file) = (Arc::clone(&lease.pipe), Arc::clone(&file));
                let drain = move || splice(&pipe.output, &file, Some(offset + done as u64), len);
                match io.blocking(Lane::Write, move || retry(drain)).await? {
                    0 => return Err(io::ErrorKind::WriteZero.into()),
                    len => done += len,
                }
            }
            lease.empty.set(true);
            io.counters.spliced.add(taken);
            Ok(())
        };
        Ok((taken, rest))
    }
}
