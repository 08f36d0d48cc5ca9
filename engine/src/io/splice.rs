//! Moves a raw body from socket to file through a pipe, without its entering user space.
//!
//! A pipe goes back to the pool only when it is known to be empty, so that no byte of one upload
//! can reach another's file.

use std::cell::{Cell, RefCell};
use std::io;
use std::os::fd::{AsRawFd, OwnedFd};
use std::rc::Rc;
use std::sync::Arc;

use io_uring::types::Fd;
use io_uring::{opcode, squeue};
use rustix::pipe::{self, PipeFlags, SpliceFlags};
use tokio::sync::Semaphore;

use super::fault::Step;
use super::{File, Io, Socket};

const PIPES: usize = 16;
/// The most that an ordinary user may ask for.
const PIPE_LEN: usize = 1 << 20;

struct Pipe {
    output: OwnedFd,
    input: OwnedFd,
}

pub(super) struct Pipes {
    idle: RefCell<Vec<Arc<Pipe>>>,
    turns: Semaphore,
}

impl Default for Pipes {
    fn default() -> Self {
        Self {
            idle: RefCell::default(),
            turns: Semaphore::new(PIPES),
        }
    }
}

impl Pipes {
    pub(super) async fn take(self: &Rc<Self>) -> io::Result<Rc<Lease>> {
        let turn = self.turns.acquire().await.map_err(io::Error::other)?;
        let pipe = match self.idle.borrow_mut().pop() {
            Some(pipe) => pipe,
            None => {
                let (output, input) = pipe::pipe_with(PipeFlags::CLOEXEC | PipeFlags::NONBLOCK)?;
                // A user past the limit for pipe memory keeps the default size, which is only slower.
                let _ = pipe::fcntl_setpipe_size(&input, PIPE_LEN);
                Arc::new(Pipe { output, input })
            }
        };
        turn.forget();
        Ok(Rc::new(Lease {
            pipes: Rc::clone(self),
            pipe,
            empty: Cell::new(false),
        }))
    }
}

pub(super) struct Lease {
    pipes: Rc<Pipes>,
    pipe: Arc<Pipe>,
    empty: Cell<bool>,
}

impl Drop for Lease {
    fn drop(&mut self) {
        // Idle pipes would be descriptors that an idle server holds for nothing.
        let last_in_use = self.pipes.turns.available_permits() == PIPES - 1;
        let mut idle = self.pipes.idle.borrow_mut();
        if last_in_use {
            idle.truncate(1);
        }
        if self.empty.get() {
            idle.push(Arc::clone(&self.pipe));
        }
        self.pipes.turns.add_permits(1);
    }
}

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
        socket: &Socket,
        lease: Rc<Lease>,
        file: &Arc<File>,
        offset: u64,
        len: usize,
    ) -> io::Result<(usize, impl Future<Output = io::Result<()>> + use<>)> {
        let stream = socket.stream();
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
            (fill.await.0?, Some(drain))
        } else {
            (
                pipe::splice(
                    &**stream,
                    None,
                    &lease.pipe.input,
                    None,
                    len,
                    SpliceFlags::NONBLOCK,
                )?,
                None,
            )
        };
        let (io, file) = (Rc::clone(self), Arc::clone(file));
        let rest = async move {
            let mut done = 0;
            if let Some(drain) = linked {
                done = match drain.await.0 {
                    Err(error) if error.kind() == io::ErrorKind::WouldBlock => 0,
                    other => other?,
                };
            }
            while done < taken {
                let len = file.seam.allow(Step::Write, taken - done)?;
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

    async fn drain(
        &self,
        lease: &Lease,
        file: &Arc<File>,
        mut offset: u64,
        len: usize,
    ) -> io::Result<usize> {
        let (pipe, file) = (Arc::clone(&lease.pipe), Arc::clone(file));
        let Some(ring) = &self.ring else {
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
            return self.blocking(call).await;
        };
        let [slot] = ring.reserve().await;
        let entry = pipe.drain_entry(&file, offset, len);
        // SAFETY: the entry names only descriptors, and is given their owners.
        unsafe { slot.submit(entry, (pipe, file)) }.await.0
    }
}
