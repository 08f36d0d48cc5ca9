//! What shapes a run's load, as exact values. Two runs are of the same load if these are equal.

use serde::Serialize;

use crate::cli::args::Mode;
use crate::content::Content;
use crate::load::Load;
use crate::plan::Plan;
use crate::units::SizeMix;

#[derive(Serialize)]
pub(crate) struct LoadSettings {
    mode: Mode,
    method: String,
    /// Of generated files.
    sizes: Option<SizeMix>,
    given_files: usize,
    given_bytes: u64,
    files: usize,
    fields: usize,
    connections: usize,
    streams: usize,
    uploads: Option<u64>,
    seconds: Option<f64>,
    rate: Option<f64>,
    bandwidth: Option<u64>,
    abort: f64,
    chunked: bool,
    chunk_size: Option<u64>,
    keepalive: bool,
    http2: bool,
    tls: bool,
}

impl LoadSettings {
    pub(crate) fn new(plan: &Plan, load: &Load) -> Self {
        let (args, given) = (&plan.args, &plan.real_files);
        Self {
            mode: args.mode,
            method: plan.method.to_string(),
            sizes: given.is_empty().then(|| args.size.clone()),
            given_files: given.len(),
            given_bytes: given.iter().map(|file| Content::Real(file).size()).sum(),
            files: args.files,
            fields: plan.fields.len(),
            connections: load.connections,
            streams: load.streams,
            uploads: args.uploads,
            seconds: args.duration.map(|time| time.as_secs_f64()),
            rate: load.rate,
            bandwidth: args.bandwidth,
            abort: args.abort,
            chunked: args.chunked,
            chunk_size: args.chunk_size,
            keepalive: !args.no_keepalive,
            http2: args.http2,
            tls: plan.target.is_https,
        }
    }
}
