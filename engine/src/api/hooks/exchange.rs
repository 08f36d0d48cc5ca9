//! A request together with its hooks.

use super::erased::Hooks;
use crate::api::request::Request;

pub(crate) type Headers = Vec<(&'static str, String)>;

/// What every step of one request needs.
pub(crate) struct Exchange<'a> {
    pub(crate) request: &'a Request,
    pub(crate) hooks: &'a mut dyn Hooks,
    /// Its place among the changes to its path, if those are ordered by their arrival.
    pub(crate) place: Option<crate::store::Place>,
    /// From the end of the body to the commit, once there has been one.
    pub(crate) commit_time: Option<std::time::Duration>,
    /// What a protocol needs in the reply, whichever hook makes that.
    pub(crate) reply_headers: Headers,
}
