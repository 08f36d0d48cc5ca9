//! The results of `--ramp`, which raises the load step by step.

mod steps;
mod summary;
mod table;

pub(crate) use steps::{Level, Ramp};
pub(crate) use summary::ramp_summary;
pub(super) use table::ramp_table;
