//! What a worker's connections share.

use std::rc::Rc;
use std::sync::Arc;

use tokio::sync::mpsc::UnboundedSender;
use tokio::sync::watch;

use super::balance::Balance;
use super::incoming::Incoming;
use crate::api::{AnyHandler, Context};
use crate::runtime::unfinished::Unfinished;

pub(super) struct Local {
    pub(super) index: usize,
    pub(super) context: Rc<Context>,
    pub(super) handler: Arc<dyn AnyHandler>,
    pub(super) balance: Arc<Balance>,
    /// Set when the server has been told to stop.
    pub(super) stopping: watch::Sender<bool>,
    pub(super) unfinished: Arc<Unfinished>,
    /// Each worker's inbox.
    pub(super) workers: Arc<[UnboundedSender<Incoming>]>,
}

impl Local {
    /// A worker that has ended closes the connection, as it would one of its own.
    pub(super) fn hand_over(&self, worker: usize, incoming: Incoming) {
        let _ = self.workers[worker].send(incoming);
    }
}
