//! One pinned thread for each core, each with its own ring, buffers and listener, and how they
//! start and stop.

mod builder;
mod server;
mod start;
mod stats;
mod threads;
mod unfinished;
mod worker;

pub use builder::Builder;
pub use server::{Server, ServerError, Stopper};
pub use stats::Stats;
