//! What all workers share, and what the connections of one do.

use std::rc::Rc;
use std::sync::Arc;
use std::time::Instant;

use tokio::sync::mpsc::UnboundedSender;
use tokio::sync::watch;

use super::balance::Balance;
use super::incoming::Incoming;
use crate::Tls;
use crate::api::{AnyHandler, Context, Shared};
use crate::runtime::unfinished::Unfinished;

pub(crate) struct Workers {
    pub(crate) shared: Arc<Shared>,
    pub(crate) handler: Box<dyn AnyHandler>,
    pub(crate) tls: Option<Tls>,
    pub(crate) balance: Balance,
    /// Each worker's, for connections that move to it.
    pub(crate) inboxes: Vec<UnboundedSender<Incoming>>,
    /// Set when the server is told to stop, to when requests in progress will be cut off.
    pub(crate) deadline: watch::Receiver<Option<Instant>>,
    pub(crate) unfinished: Arc<Unfinished>,
}

pub(super) struct Local {
    pub(super) index: usize,
    pub(super) context: Rc<Context>,
    pub(super) workers: Arc<Workers>,
}
