//! A worker's pipes, for splices.
//!
//! A pipe goes back to the pool only when it is known to be empty, so that no byte of one upload
//! can reach another's file.

use std::cell::{Cell, RefCell};
use std::io;
use std::os::fd::OwnedFd;
use std::rc::Rc;
use std::sync::Arc;

use rustix::pipe::{self, PipeFlags};
use tokio::sync::Semaphore;

const PIPES: usize = 16;
/// The most that an ordinary user may ask for.
const PIPE_LEN: usize = 1 << 20;

pub(super) struct Pipe {
    pub(super) output: OwnedFd,
    pub(super) input: OwnedFd,
}

pub(in crate::io) struct Pipes {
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
    pub(super) pipe: Arc<Pipe>,
    pub(super) empty: Cell<bool>,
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
