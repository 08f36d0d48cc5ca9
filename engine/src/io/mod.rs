//! The only place that knows the kernel: sockets, files, buffers and linked chains.
//!
//! Every operation exists twice, on io_uring and in a portable form, behind one signature, so
//! that nothing above this module can tell them apart. Memory and descriptors that the kernel
//! points at are owned by the operation, and live until it completes even if its future is dropped.

#![allow(unsafe_code)]

mod backlog;
mod block;
mod counters;
mod dir;
mod executor;
mod extent;
mod fault;
mod file;
mod flight;
mod geometry;
mod host;
mod listener;
mod pool;
mod probe;
mod ring;
mod socket;
mod splice;
mod tls;
mod writer;

use std::cell::Cell;
use std::io;
use std::rc::Rc;
use std::sync::Arc;

use tokio::sync::Semaphore;

pub(crate) use backlog::Backlog;
pub(crate) use block::Block;
pub(crate) use counters::{Counter, Counters};
pub(crate) use dir::{Dir, Entry};
pub use executor::Backend;
pub(crate) use executor::Executor;
pub(crate) use fault::Seam;
#[cfg(test)]
pub(crate) use fault::{Fault, Step};
pub(crate) use file::File;
pub(crate) use geometry::Geometry;
pub(crate) use host::{
    descriptor_limit, lacks_journal, pin_thread, registration_shares, usable_cores,
};
pub(crate) use listener::{Listener, bind_listeners};
pub(crate) use pool::{BUFFER_LEN, POOL_BUFFERS};
pub(crate) use socket::{Detached, Socket};
pub use tls::{Tls, TlsError};
pub(crate) use writer::Writer;

use pool::Pool;
use ring::Ring;
use splice::Pipes;

/// Threads that one worker may have in blocking system calls at once.
const BLOCKING_CALLS: usize = 16;

/// One worker's I/O resources. Nothing here is shared with another thread but the counters.
pub(crate) struct Io {
    ring: Option<Rc<Ring>>,
    pool: Rc<Pool>,
    pipes: Rc<Pipes>,
    blocking: Semaphore,
    /// Large reads go one at a time; `Socket::read_block` says why.
    large_read: Semaphore,
    reads_fixed: Cell<bool>,
    pub(crate) counters: Arc<Counters>,
}

impl Io {
    fn new(ring: Option<Rc<Ring>>, counters: Arc<Counters>) -> io::Result<Self> {
        Ok(Self {
            ring,
            pool: Rc::new(Pool::new(Arc::clone(&counters))?),
            pipes: Rc::default(),
            blocking: Semaphore::new(BLOCKING_CALLS),
            large_read: Semaphore::new(1),
            reads_fixed: Cell::new(true),
            counters,
        })
    }

    /// Runs a system call that may wait for the disk on another thread.
    pub(crate) async fn blocking<T: Send + 'static>(
        &self,
        call: impl FnOnce() -> io::Result<T> + Send + 'static,
    ) -> io::Result<T> {
        let _permit = self.blocking.acquire().await;
        tokio::task::spawn_blocking(call).await?
    }

    /// Lets the worker's other connections run. Loops that may never have to wait call this.
    pub(crate) async fn yield_turn(&self) {
        match &self.ring {
            Some(ring) if ring.is_starved() => ring.nop().await,
            _ => tokio::task::consume_budget().await,
        }
    }
}

/// One failure often has to be told more than once, and an `io::Error` cannot be cloned.
pub(crate) fn duplicate(error: &io::Error) -> io::Error {
    error.raw_os_error().map_or_else(
        || io::Error::new(error.kind(), error.to_string()),
        io::Error::from_raw_os_error,
    )
}
