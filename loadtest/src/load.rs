//! How hard the server is pressed: in the one run, or at each step of a ramp.

use std::num::NonZeroUsize;

use anyhow::ensure;

use crate::cli::args::Args;

/// The standard streams, the pool, and each thread's event loop.
const SPARE_DESCRIPTORS: usize = 16;
const DESCRIPTORS_PER_THREAD: usize = 4;
/// As many as tokio runs at once.
const MAX_THREADS: usize = 512;
/// Each costs a task, whether or not the server lets it send.
const MAX_STREAMS_IN_ALL: usize = 1_000_000;
const MAX_STEPS: usize = 200;

#[derive(Clone, Copy)]
pub(crate) struct Load {
    pub(crate) connections: usize,
    /// Uploads at once on each connection.
    pub(crate) streams: usize,
    pub(crate) threads: usize,
    pub(crate) rate: Option<f64>,
}

impl Load {
    /// At least one, in rising order.
    pub(crate) fn steps(args: &Args) -> anyhow::Result<Vec<Self>> {
        let connections = args.connections.get();
        let Some(top) = args.ramp else {
            return Ok(vec![Self::new(args, connections, args.rate)?]);
        };
        let first = args.rate.unwrap_or(connections as f64);
        let flag = if args.rate.is_some() { "--rate" } else { "-c" };
        ensure!(
            top > first,
            "--ramp {top} must be above its first step, {flag} {first}"
        );
        if args.rate.is_none() {
            ensure!(
                top.fract() == 0.0 && args.ramp_step.is_none_or(|step| step.fract() == 0.0),
                "without --rate, --ramp and --ramp-step count connections, so they must be whole"
            );
            let at_once = top * args.streams.get() as f64;
            ensure!(
                args.uploads.is_none_or(|uploads| uploads as f64 >= at_once),
                "-n is for each step, and must be at least the {at_once} uploads that the last runs at once"
            );
        }
        let load = |level: f64| match args.rate {
            Some(_) => Self::new(args, connections, Some(level)),
            None => Self::new(args, level as usize, None),
        };
        levels(first, top, args.ramp_step)?
            .into_iter()
            .map(load)
            .collect()
    }

    /// Opens no more connections and streams than there are uploads for.
    fn new(args: &Args, connections: usize, rate: Option<f64>) -> anyhow::Result<Self> {
        let connections = (connections as u64).min(args.uploads.unwrap_or(u64::MAX)) as usize;
        let most_streams = args
            .uploads
            .map_or(u64::MAX, |all| all.div_ceil(connections as u64));
        let streams = (args.streams.get() as u64).min(most_streams) as usize;
        ensure!(
            streams == 1 || connections.saturating_mul(streams) <= MAX_STREAMS_IN_ALL,
            "-c times --streams goes up to {MAX_STREAMS_IN_ALL}"
        );
        let threads = args.threads.or(std::thread::available_parallelism().ok());
        let threads = threads
            .map_or(1, NonZeroUsize::get)
            .min(connections)
            .min(MAX_THREADS);
        Ok(Self {
            connections,
            streams,
            threads,
            rate,
        })
    }

    pub(crate) fn descriptors(&self) -> usize {
        self.connections
            .saturating_add(SPARE_DESCRIPTORS + self.threads * DESCRIPTORS_PER_THREAD)
    }
}

/// From `first` to exactly `top`, by adding `step` or else by doubling.
fn levels(first: f64, top: f64, step: Option<f64>) -> anyhow::Result<Vec<f64>> {
    let level = |index: i32| match step {
        // Rounded, so that 0.1 and 0.2 make 0.3.
        Some(step) => ((first + step * f64::from(index)) * 1e6).round() / 1e6,
        None => first * 2f64.powi(index),
    };
    let below_top = (0..).map(level).take_while(|level| *level < top);
    let levels: Vec<f64> = below_top.take(MAX_STEPS).chain([top]).collect();
    ensure!(
        levels.len() <= MAX_STEPS,
        "a ramp has at most {MAX_STEPS} steps; raise --ramp-step"
    );
    Ok(levels)
}
