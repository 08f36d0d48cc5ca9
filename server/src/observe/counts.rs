//! Counts of requests and of their times. Each worker adds to a shard of its own, so none waits
//! for another or shares a cache line with it, and a scrape adds the shards up.

use std::collections::BTreeMap;
use std::num::NonZeroUsize;
use std::ops::Range;
use std::sync::atomic::{AtomicU64, AtomicUsize, Ordering::Relaxed};
use std::time::Duration;

use forebay_engine::ReplyRecord;

/// A client chooses the method, so all unknown ones share the last label.
const METHODS: [&str; 8] = [
    "POST", "PUT", "PATCH", "GET", "HEAD", "DELETE", "OPTIONS", "other",
];
const STATUSES: Range<usize> = 200..600;
/// The upper bounds of the latency buckets.
pub(crate) const BOUNDS_MICROS: [u64; 18] = [
    250,
    500,
    1_000,
    2_500,
    5_000,
    10_000,
    25_000,
    50_000,
    100_000,
    250_000,
    500_000,
    1_000_000,
    2_500_000,
    10_000_000,
    30_000_000,
    120_000_000,
    600_000_000,
    3_600_000_000,
];
const BUCKETS: usize = BOUNDS_MICROS.len() + 1;

pub(crate) struct RequestCounts(Box<[Shard]>);

#[repr(align(128))]
struct Shard {
    requests: [[AtomicU64; STATUSES.end - STATUSES.start]; METHODS.len()],
    uploads: Times,
    commits: Times,
}

#[derive(Default)]
struct Times {
    buckets: [AtomicU64; BUCKETS],
    sum_micros: AtomicU64,
}

/// The last bucket is for what passes every bound.
#[derive(Default)]
pub(crate) struct Histogram {
    pub(crate) buckets: [u64; BUCKETS],
    pub(crate) sum_micros: u64,
}

impl Times {
    fn add(&self, time: Duration) {
        let micros = time.as_micros() as u64;
        self.buckets[BOUNDS_MICROS.partition_point(|&bound| bound < micros)].fetch_add(1, Relaxed);
        self.sum_micros.fetch_add(micros, Relaxed);
    }
}

impl RequestCounts {
    pub(crate) fn new(workers: NonZeroUsize) -> Self {
        let shard = |_| Shard {
            requests: std::array::from_fn(|_| std::array::from_fn(|_| AtomicU64::new(0))),
            uploads: Times::default(),
            commits: Times::default(),
        };
        Self((0..workers.get()).map(shard).collect())
    }

    pub(crate) fn count(&self, record: &ReplyRecord<'_>) {
        static THREADS: AtomicUsize = AtomicUsize::new(0);
        thread_local!(static THREAD: usize = THREADS.fetch_add(1, Relaxed));
        let shard = &self.0[THREAD.with(|thread| thread % self.0.len())];
        let method = record.request.map_or("", |request| request.method());
        let row = METHODS
            .iter()
            .position(|&known| known == method)
            .unwrap_or(METHODS.len() - 1);
        let column = usize::from(record.status).wrapping_sub(STATUSES.start);
        if let Some(count) = shard.requests[row].get(column) {
            count.fetch_add(1, Relaxed);
        }
        if record.status < 300 && matches!(method, "POST" | "PUT" | "PATCH") {
            shard.uploads.add(record.duration);
        }
        if let Some(time) = record.commit_duration {
            shard.commits.add(time);
        }
    }

    /// By method and status, without those that have not occurred.
    pub(crate) fn requests(&self) -> BTreeMap<(&'static str, usize), u64> {
        let mut totals = BTreeMap::new();
        for (method, row) in self
            .0
            .iter()
            .flat_map(|shard| METHODS.into_iter().zip(&shard.requests))
        {
            let counts = STATUSES.zip(row.iter().map(|count| count.load(Relaxed)));
            for (status, count) in counts.filter(|&(_, count)| count > 0) {
                *totals.entry((method, status)).or_default() += count;
            }
        }
        totals
    }

    pub(crate) fn uploads(&self) -> Histogram {
        self.sum(|shard| &shard.uploads)
    }

    pub(crate) fn commits(&self) -> Histogram {
        self.sum(|shard| &shard.commits)
    }

    fn sum(&self, which: fn(&Shard) -> &Times) -> Histogram {
        let mut total = Histogram::default();
        for times in self.0.iter().map(which) {
            total.sum_micros += times.sum_micros.load(Relaxed);
            for (total, count) in total.buckets.iter_mut().zip(&times.buckets) {
                *total += count.load(Relaxed);
            }
        }
        total
    }
}
