//! A reading of all workers' counters.

use std::sync::atomic::Ordering::Relaxed;

use crate::api::Shared;
use crate::io::{Counter, Counters};

/// A server's counters at one moment. Byte counts are totals since it started.
#[derive(Clone, Debug, Default, PartialEq, Eq)]
#[non_exhaustive]
pub struct Stats {
    /// Bytes read from sockets into registered buffers, with `READ_FIXED`.
    pub bytes_read_fixed: u64,
    /// Bytes read from sockets in any other way: heads, small reads, chunks, TLS, unregistered
    /// buffers, kernels before 6.5 and the portable back end.
    pub bytes_read_plain: u64,
    /// Bytes spliced from socket to file.
    pub bytes_spliced: u64,
    /// Bytes written with `O_DIRECT`.
    pub bytes_written_direct: u64,
    /// Bytes written through the page cache, apart from spliced ones.
    pub bytes_written_cached: u64,
    /// The part of the last two that was written from registered buffers, with `WRITE_FIXED`.
    pub bytes_written_fixed: u64,
    /// Payload bytes copied in user space, each time that they were.
    pub bytes_copied: u64,
    /// Payload bytes moved within their buffer: over chunks' framing, or to align a form's later file.
    pub bytes_moved: u64,
    /// Files whose last write was linked to their sync.
    pub linked_syncs: u64,
    /// Lookups and reads that were left to a disk thread. A cached download needs none.
    pub thread_reads: u64,
    /// Files that arrived in one buffer, and were written in a group.
    pub grouped_files: u64,
    /// The groups of those files.
    pub write_groups: u64,
    /// The workers' large buffers, of 2 MiB each where memory allows.
    pub buffers: u64,
    /// Those that are registered with a ring.
    pub buffers_registered: u64,
    /// Those that are being read into, searched or written from now.
    pub buffers_in_use: u64,
    /// The workers' buffers of 256 KiB, for slow chunked bodies, and for small reads that find no large one.
    pub small_buffers: u64,
    /// Those that are in use now.
    pub small_buffers_in_use: u64,
    /// The bytes that [memory is sized to fit in](crate::Builder::memory_limit).
    pub memory_limit: u64,
    /// The bytes in all large and small buffers.
    pub buffer_memory: u64,
    /// The bytes that sockets' receive buffers and HTTP/2's windows may have beyond their first size.
    pub socket_budget: u64,
    /// The part of that which they have now, filled or not.
    pub socket_budget_in_use: u64,
    /// The bytes drawn from the workers' memory budgets now.
    pub budget_in_use: u64,
    /// Open connections, and HTTP/2 streams beyond the first on each.
    pub connections: u64,
    /// Uploads in progress.
    pub uploads: u64,
    /// The uploads in progress on each worker.
    pub uploads_by_worker: Vec<u64>,
    /// Files that [`Server::keep`](crate::Server::keep) has deleted.
    pub expired_files: u64,
    /// Files that it has put off: they are held, or their deletion has failed.
    pub deferred_files: u64,
}

impl Stats {
    pub(crate) fn gather(shared: &Shared) -> Self {
        let sum = |counter: fn(&Counters) -> &Counter| {
            shared
                .counters
                .iter()
                .map(|counters| counter(counters).get())
                .sum()
        };
        let expiry = shared.store.as_ref().map(|store| &store.expiry_counts);
        Self {
            expired_files: expiry.map_or(0, |counts| counts.expired.load(Relaxed)),
            deferred_files: expiry.map_or(0, |counts| counts.deferred.load(Relaxed)),
            bytes_read_fixed: sum(|counters| &counters.read_fixed),
            bytes_read_plain: sum(|counters| &counters.read_plain),
            bytes_spliced: sum(|counters| &counters.spliced),
            bytes_written_direct: sum(|counters| &counters.written_direct),
            bytes_written_cached: sum(|counters| &counters.written_cached),
            bytes_written_fixed: sum(|counters| &counters.written_fixed),
            bytes_copied: sum(|counters| &counters.copied),
            bytes_moved: sum(|counters| &counters.moved),
            small_buffers: (shared.counters.len() * shared.memory.small_buffers) as u64,
            small_buffers_in_use: sum(|counters| &counters.small_buffers_in_use),
            memory_limit: shared.memory.limit as u64,
            buffer_memory: (shared.counters.len() * shared.memory.pools()) as u64,
            socket_budget: shared.memory.sockets.total as u64,
            socket_budget_in_use: shared.memory.sockets.used() as u64,
            linked_syncs: sum(|counters| &counters.linked_syncs),
            thread_reads: sum(|counters| &counters.thread_reads),
            grouped_files: sum(|counters| &counters.grouped_files),
            write_groups: sum(|counters| &counters.write_groups),
            buffers: (shared.counters.len() * shared.memory.buffers) as u64,
            buffers_registered: sum(|counters| &counters.buffers_registered),
            buffers_in_use: sum(|counters| &counters.buffers_in_use),
            budget_in_use: sum(|counters| &counters.budget_in_use),
            connections: shared.connections.load(Relaxed) as u64,
            uploads: sum(|counters| &counters.uploads),
            uploads_by_worker: shared
                .counters
                .iter()
                .map(|counters| counters.uploads.get())
                .collect(),
        }
    }
}
