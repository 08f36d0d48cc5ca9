//! A request together with its hooks.

use super::{Hooks, Request};

/// What every step of one request needs.
pub(crate) struct Exchange<'a> {
    pub(crate) request: &'a Request,
    pub(crate) hooks: &'a mut dyn Hooks,
    /// From the end of the body to the commit, once there has been one.
    pub(crate) commit_time: Option<std::time::Duration>,
}
