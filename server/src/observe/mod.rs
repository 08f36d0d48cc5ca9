//! What the operator sees of a running server: its log and its metrics.
//!
//! Nothing here knows of routes or followers, and nothing makes a worker wait.

pub(crate) mod console;
pub(crate) mod exposition;
pub(crate) mod lines;
pub(crate) mod log;
pub(crate) mod metrics;
