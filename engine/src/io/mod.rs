//! The only place that knows the kernel: sockets, files, buffers and linked chains.
//!
//! Every operation exists twice, on io_uring and in a portable form, behind one signature, so
//! that nothing above this module can tell them apart. Memory and descriptors that the kernel
//! points at are owned by the operation, and live until it completes even if its future is dropped.
//! No call that may wait for the disk is made on a worker's thread.

#![allow(unsafe_code)]

mod area;
mod arrival;
mod backlog;
mod block;
mod counters;
mod dir;
mod errors;
mod executor;
mod extent;
mod fault;
mod file;
mod file_system;
mod filling;
mod flight;
mod geometry;
mod host;
mod listener;
mod memory;
mod pipes;
mod pool;
mod probe;
mod records;
mod resources;
mod ring;
mod shared_sync;
mod socket;
mod sockopt;
mod splice;
mod threads;
mod tls;
mod window;
mod writer;

pub(crate) use area::{Area, PinnedArea, Privacy, despite_pruning};
pub(crate) use backlog::Backlog;
pub(crate) use block::Block;
pub(crate) use counters::{Counter, Counters};
pub(crate) use dir::{Dir, Entry, try_lock};
pub(crate) use errors::{bare, duplicate, errno, is_peers_fault};
pub use executor::Backend;
pub(crate) use executor::Executor;
pub(crate) use fault::Seam;
#[cfg(test)]
pub(crate) use fault::{Fault, Step};
pub(crate) use file::{File, Identity, Persistence, read_attribute};
pub(crate) use file_system::{Log, free_space, why_volatile};
pub(crate) use filling::Filling;
pub(crate) use geometry::Geometry;
pub(crate) use host::{
    descriptor_limit, memory_limit, pin_thread, registration_shares, usable_cores,
};
pub(crate) use listener::{Listener, bind_listeners};
pub(crate) use memory::{Memory, SMALL_BUFFER_LEN};
pub(crate) use probe::ProbeSite;
pub(crate) use resources::{Abilities, Io};
pub(crate) use socket::{Detached, Socket};
pub(crate) use threads::Lane;
pub use tls::{Http2, Tls, TlsError};
pub(crate) use writer::{Closing, Writer};
