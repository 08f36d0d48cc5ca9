//! The worker's io_uring, which tokio-uring makes and this module submits to.

pub(super) mod batch;
pub(super) mod queue;
pub(super) mod search;
