//! What makes a raw upload resumable while it goes the way of any other.

use std::pin::Pin;

use crate::Problem;
use crate::store::StagedFile;
use crate::transport::Body;

pub(crate) type Step<'a, T> = Pin<Box<dyn Future<Output = T> + 'a>>;

/// Keeps the bytes of a request that does not come to its commit. Its steps are called in this order.
pub(crate) trait Keeper {
    /// The request has been admitted, and its body is about to be asked for.
    fn begin<'a>(&'a mut self, body: &'a mut Body<'_>) -> Step<'a, Result<(), Problem>>;

    /// Ends when the body should be given up.
    fn hand_over(&mut self) -> Step<'_, Problem>;

    /// Whether a save is due, now that `received` bytes have come.
    fn is_save_due(&self, received: u64) -> Result<bool, Problem>;

    fn save<'a>(
        &'a mut self,
        file: StagedFile,
        body: &'a mut Body<'_>,
    ) -> Step<'a, Result<(), Problem>>;

    /// All of the file is written, and its commit is next.
    fn prepare_commit(&mut self, size: u64) -> Step<'_, Result<(), Problem>>;

    /// The request has failed, and `file` is about to be removed from staging.
    fn keep<'a>(&'a mut self, file: Option<StagedFile>, problem: &'a Problem) -> Step<'a, ()>;
}
