//! Whether a run was good enough, and whether it was worse than an earlier one. No I/O but the
//! reading of that earlier run.

mod baseline;
mod comparison;
mod metric;
mod requirement;

pub(crate) use baseline::Baseline;
pub(crate) use comparison::{Comparison, Direction};
pub(crate) use metric::Metric;
pub(crate) use requirement::{Finding, Requirement, has_unallowed_failures};
