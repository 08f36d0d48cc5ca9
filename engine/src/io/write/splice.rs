//! Moves a raw body from socket to file through a pipe, without its entering user space.

use std::io;
use std::os::fd::AsRawFd;
use std::rc::Rc;
use std::sync::Arc;

use io_uring::types::Fd;
use io_uring::{opcode, squeue};
use rustix::pipe::{self, SpliceFlags};

use super::pipes::{Lease, Pipe};
use crate::io::errors::is_transient;
use crate::io::fs::fault::FileOp;
use crate::io::fs::file::{File, retry};
use crate::io::host::threads::Lane;
use crate::io::net::socket::Socket;
use crate::io::resources::Io;

impl Pipe {
    fn drain_entry(&self, file: &File, offset: u64, len: usize) -> squeue::Entry {
        opcode::Splice::new(
            Fd(self.output.as_raw_fd()),
            -1,
            file.ring_fd(),
            offset as i64,
            len as u32,
        )
        .flags(SpliceFlags::NONBLOCK.bits())
        .build()
    }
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
        socket.window.allow_tuning(stream);
        socket.arrivals.forget();
        let (taken, linked) = if let Some(ring) = &self.ring {
            let [first, second] = ring.reserve().await;
            // A splice from a socket is nearly always short, which would cancel an IO_LINK successor.
            let fill = opcode::Splice::new(
                Fd(stream.as_raw_fd()),
                -1,
                Fd(lease.pipe.input.as_raw_fd()),
                -1,
                len as u32,
            )
            .flags(SpliceFlags::NONBLOCK.bits())
            .build()
            .flags(squeue::Flags::IO_HARDLINK);
            let drain = lease.pipe.drain_entry(file, offset, len);
            // SAFETY: the entries name only descriptors, and each is given their owners.
            let (fill, drain) = unsafe {
                (
                    first.submit(fill, (Arc::clone(stream), Rc::clone(&lease))),
                    second.submit(drain, (Arc::clone(file), Rc::clone(&lease))),
                )
            };
            (fill.await.0, Some(drain))
        } else {
            (
                pipe::splice(
                    &**stream,
                    None,
                    &lease.pipe.input,
                    None,
                    len,
                    SpliceFlags::NONBLOCK,
                )
                .map_err(Into::into),
                None,
            )
        };
        socket.window.settle(stream);
        let taken = taken.map_err(|error| {
            if is_transient(&error) {
                io::ErrorKind::WouldBlock.into()
            } else {
                error
            }
        })?;
        let (io, file) = (Rc::clone(self), Arc::clone(file));
        let rest = async move {
            let mut done = 0;
            if let Some(drain) = linked {
                done = match drain.await.0 {
                    Err(error) if is_transient(&error) => 0,
                    other => other?,
                };
            }
            while done < taken {
                let len = file.seam.allow(FileOp::Write, taken - done)?;
                match io.drain(&lease, &file, offset + done as u64, len).await? {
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

    /// Moves what a linked splice has left in the pipe, or all of it where there is no ring.
    async fn drain(
        &self,
        lease: &Lease,
        file: &Arc<File>,
        mut offset: u64,
        len: usize,
    ) -> io::Result<usize> {
        let (pipe, file) = (Arc::clone(&lease.pipe), Arc::clone(file));
        let call = move || {
            Ok(pipe::splice(
                &pipe.output,
                None,
                &*file,
                Some(&mut offset),
                len,
                SpliceFlags::NONBLOCK,
            )?)
        };
        self.blocking(Lane::Write, move || retry(call)).await
    }
}
