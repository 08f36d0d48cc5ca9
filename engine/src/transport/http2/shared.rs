//! What an HTTP/2 connection and the tasks of its streams have in common.

use std::cell::{Cell, RefCell};
use std::rc::Rc;

use tokio::sync::Notify;
use tokio::time::Instant;

use super::flood::Allowance;
use super::window::Windows;
use crate::api::Context;
use crate::io::{Backlog, Socket};

/// With so much payload unread, the rest is left in the socket while readers keep taking some.
const AMPLE: usize = 4 << 20;

pub(super) struct SharedState {
    pub(super) context: Rc<Context>,
    pub(super) is_tls: bool,
    pub(super) backlog: Backlog,
    pub(super) windows: RefCell<Windows>,
    pub(super) allowance: RefCell<Allowance>,
    /// The payload in all inboxes.
    pub(super) queued: Cell<usize>,
    /// When payload was last taken from an inbox.
    pub(super) taken_at: Cell<Instant>,
    /// Streams whose tasks have ended, and that the connection has yet to forget.
    pub(super) ended: RefCell<Vec<u32>>,
    /// Whether a client was still sending when its time after a reply ran out. JDK 17 takes no notice
    /// of the reset, and waits until the connection ends.
    pub(super) has_cut_off: Cell<bool>,
    /// Tells the connection to look at all of this again.
    pub(super) bell: Notify,
}

impl SharedState {
    pub(super) fn new(context: &Rc<Context>, socket: &Socket) -> Rc<Self> {
        let now = Instant::now();
        Rc::new(Self {
            context: Rc::clone(context),
            is_tls: socket.is_tls(),
            backlog: socket.backlog(),
            windows: RefCell::new(Windows::new(&context.io.memory)),
            allowance: RefCell::new(Allowance::new(now)),
            queued: Cell::new(0),
            taken_at: Cell::new(now),
            ended: RefCell::default(),
            has_cut_off: Cell::new(false),
            bell: Notify::new(),
        })
    }

    pub(super) fn has_ample_payload(&self) -> bool {
        self.queued.get() >= AMPLE
    }
}
