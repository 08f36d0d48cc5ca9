//! The only place that knows the kernel: sockets, files, buffers and linked chains.
//!
//! Every operation exists twice, on io_uring and in a portable form, behind one signature, so
//! that nothing above this module can tell them apart. Memory and descriptors that the kernel
//! points at are owned by the operation, and live until it completes even if its future is dropped.
//! No call that may wait for the disk is made on a worker's thread.

#![allow(unsafe_code)]

mod buffer;
mod counters;
mod errors;
mod executor;
mod fs;
mod host;
mod net;
mod probe;
mod resources;
mod ring;
mod tls;
mod write;

pub(crate) use buffer::block::Block;
pub(crate) use counters::{Counter, Counters};
pub(crate) use errors::{bare, duplicate, errno, is_peers_fault};
pub use executor::Backend;
pub(crate) use executor::Executor;
pub(crate) use fs::alignment::direct_alignment;
pub(crate) use fs::area::{Area, PinnedArea, Privacy, despite_pruning};
pub(crate) use fs::dir::{Dir, NameKind, try_lock};
pub(crate) use fs::excerpt::Excerpt;
pub(crate) use fs::extents::{end_of_runs, has_extent_tree};
pub(crate) use fs::fault::Seam;
#[cfg(test)]
pub(crate) use fs::fault::{Fault, FileOp};
pub(crate) use fs::file::{File, Identity, Persistence, read_attribute};
pub(crate) use fs::file_system::{Log, free_space, has_lost_blocks, is_on_ext4, why_volatile};
pub(crate) use fs::sorted::{Ascending, SortedSet};
pub(crate) use fs::watch::Watch;
pub(crate) use host::limits::{
    defer_to_worker, descriptor_limit, memory_limit, pin_thread, registration_shares, usable_cores,
};
pub(crate) use host::memory::{Memory, SMALL_BUFFER_LEN};
pub(crate) use host::threads::Lane;
pub(crate) use net::backlog::Backlog;
pub(crate) use net::listener::{Listener, bind_listeners};
pub(crate) use net::socket::{Detached, Socket};
pub(crate) use probe::ProbeSite;
pub(crate) use resources::{Abilities, Io};
pub use tls::{Http2, Tls, TlsError};
pub(crate) use write::writer::{Closing, Writer};
