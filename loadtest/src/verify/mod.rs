//! Checks, after the run, that every file which the server accepted is there byte for byte.

mod download;
mod folder;

use crate::failure::Failure;
use crate::plan::Plan;
use crate::run::accepted::Accepted;

/// Returns one failure for each file that is not right.
pub(crate) async fn check(plan: &'static Plan, files: Vec<Accepted<'static>>) -> Vec<Failure> {
    match &plan.args.verify_dir {
        Some(dir) => folder::check(dir, files).await,
        None => download::check(plan, files).await,
    }
}
