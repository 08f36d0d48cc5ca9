//! An HTTP/2 connection but for its socket: runs h2 over the wire, and keeps each stream's inbox in
//! step with it.

use std::cell::RefCell;
use std::collections::{BTreeMap, VecDeque};
use std::io::Cursor;
use std::rc::Rc;
use std::task::{Context, Poll, Waker};
use std::time::Duration;

use h2::Reason;
use tokio::time::Instant;

use super::inbox::{Inbox, Status};
use super::sender::TrackedBytes;
use super::shared::SharedState;
use super::stream::Accepted;
use super::window::FIRST_STREAM;
use super::wire::{Buffers, Wire};
use crate::Problem;
use crate::api::ProblemKind;
use crate::http::FrameKind;
use crate::io::Block;
use crate::transport::budget::Charge;

const MAX_STREAMS: usize = 128;
/// Streams that the client has reset still count against this until their tasks end. At the limit
/// no more frames are read: a refusal would lose a request whose client has not waited for a reply.
const MAX_TASKS: usize = 2 * MAX_STREAMS;
/// In h2's measure. It is above the limit on heads, which has the better reply.
const MAX_FIELDS: u32 = 96 << 10;
/// How long frames are passed over that were on their way when a stream was refused.
const RESET_MEMORY: Duration = Duration::from_secs(30);

pub(super) struct Http2Session {
    pub(super) h2: h2::server::Connection<Wire, TrackedBytes>,
    pub(super) buffers: Rc<RefCell<Buffers>>,
    pub(super) shared: Rc<SharedState>,
    inboxes: BTreeMap<u32, Rc<Inbox>>,
    /// Streams that have yet to get a task.
    pub(super) accepted: VecDeque<Accepted>,
    /// When the last bytes reached this host. It moves on at each pause, to keep the frames' order.
    arrival: std::time::Instant,
    /// Since when there has been no stream.
    pub(super) idle_since: Option<Instant>,
    /// When the first settings went, until the client has answered them.
    settings_sent_at: Option<Instant>,
    /// The streams' window that the client has been told.
    announced: usize,
    /// The stream of the last frame, if that was a large part of its body.
    pub(super) flowing: Option<u32>,
    /// For a head that is coming.
    charge: Charge,
    /// Why the server has ended it, if the client has given cause.
    pub(super) fault: Option<Problem>,
    pub(super) is_over: bool,
}

impl Http2Session {
    /// `first` must hold the whole preface, and reached this host at `arrival`.
    pub(super) async fn begin(
        shared: Rc<SharedState>,
        first: Block,
        arrival: std::time::Instant,
    ) -> Result<Self, h2::Error> {
        let buffers = Buffers::new(&shared, first);
        // h2's own guards count what a client could not have helped, such as the frames that follow
        // a refusal. The allowance stands in for them.
        let h2 = h2::server::Builder::new()
            .initial_window_size(FIRST_STREAM as u32)
            .max_concurrent_streams(MAX_STREAMS as u32)
            .max_header_list_size(MAX_FIELDS)
            .max_concurrent_reset_streams(MAX_TASKS)
            .reset_stream_duration(RESET_MEMORY)
            .max_local_error_reset_streams(None)
            .max_pending_accept_reset_streams(usize::MAX)
            .data_frame_budget(usize::MAX / 2)
            .handshake(Wire(Rc::clone(&buffers)))
            .await?;
        Ok(Self {
            h2,
            buffers,
            charge: Charge::new(&shared.context),
            shared,
            inboxes: BTreeMap::new(),
            accepted: VecDeque::new(),
            arrival,
            idle_since: Some(Instant::now()),
            settings_sent_at: Some(Instant::now()),
            announced: FIRST_STREAM,
            flowing: None,
            fault: None,
            is_over: false,
        })
    }

    pub(super) fn put_input(&mut self, block: Block, arrival: std::time::Instant) {
        self.arrival = self.arrival.max(arrival);
        self.shared.allowance.borrow_mut().note_time(Instant::now());
        self.buffers.borrow_mut().input = (!block.bytes().is_empty()).then(|| Cursor::new(block));
    }

    /// Lets h2 read and write what it can.
    pub(super) fn run(&mut self, waker: &Waker) {
        let context = &mut Context::from_waker(waker);
        for id in self.shared.ended.borrow_mut().drain(..) {
            self.inboxes.remove(&id);
            self.shared.windows.borrow_mut().note_end();
        }
        self.fit_windows();
        let (mut failure, mut may_go_on) = (None, true);
        while may_go_on && !self.is_over {
            self.buffers.borrow_mut().is_paused = self.is_crowded();
            self.arrival += Duration::from_nanos(1);
            match self.h2.poll_accept(context) {
                Poll::Ready(Some(Ok((request, responder)))) => {
                    let accepted = Accepted::new(&self.shared, request, responder, self.arrival);
                    self.admit(accepted);
                }
                Poll::Ready(end) => (self.is_over, failure) = (true, end.and_then(Result::err)),
                Poll::Pending => may_go_on = self.buffers.borrow().is_paused && !self.is_crowded(),
            }
            self.note_frames();
        }
        self.accepted.retain(Accepted::has_purpose);
        if let Some(error) = failure.filter(h2::Error::is_library) {
            self.fault.get_or_insert_with(|| explain(&error));
        }
        self.check_cost();
        self.fit_windows();
        match self.inboxes.is_empty() {
            true => drop(self.idle_since.get_or_insert_with(Instant::now)),
            false => self.idle_since = None,
        }
    }

    /// Whether frames are left unread until a stream's task has ended.
    pub(super) fn is_crowded(&self) -> bool {
        self.inboxes.len() >= MAX_TASKS
    }

    fn admit(&mut self, accepted: Accepted) {
        let stream = &accepted.stream;
        self.shared.windows.borrow_mut().is_stale |= stream.inbox.total != Some(0);
        self.inboxes.insert(stream.id, Rc::clone(&stream.inbox));
        self.accepted.push_back(accepted);
    }

    /// Acts on the frames that h2 has had, and fills the inboxes of their streams.
    fn note_frames(&mut self) {
        let frames = std::mem::take(&mut self.buffers.borrow_mut().whole_frames);
        for frame in &frames {
            match (frame.kind, self.inboxes.get(&frame.stream)) {
                (FrameKind::SettingsAck, _) => self.note_round_trip(),
                // h2 would wait for the rest of its fields.
                (FrameKind::PushPromise, _) => {
                    let fault = Problem::of(ProblemKind::MalformedRequest, "a client cannot push");
                    self.end(Reason::PROTOCOL_ERROR, Some(fault));
                }
                (kind, Some(inbox)) => {
                    inbox.is_reset.update(|was| was || kind == FrameKind::Reset);
                    inbox.fill(self.arrival);
                }
                (_, None) => {}
            }
        }
        if let Some(last) = self.buffers.borrow().frame.or(frames.last().copied()) {
            let is_large = matches!(last.kind, FrameKind::Data { .. }) && last.len >= 1024;
            self.flowing = is_large.then_some(last.stream);
        }
    }

    /// Unlike the kernel's, this reaches past a balancer that passes TCP on.
    fn note_round_trip(&mut self) {
        if let Some(sent_at) = self.settings_sent_at.take() {
            self.shared.windows.borrow_mut().round_trip = sent_at.elapsed();
        }
    }

    /// Holds the client to the work and the memory that it may cause.
    fn check_cost(&mut self) {
        let is_flooded = self.buffers.borrow().is_flooded;
        let open_head = self.buffers.borrow().open_head;
        if is_flooded {
            self.end(Reason::ENHANCE_YOUR_CALM, Some(flood()));
        } else if let Err(problem) = self.charge.set(open_head.map_or(0, |(_, len)| len)) {
            self.end(Reason::ENHANCE_YOUR_CALM, Some(problem));
        }
    }

    fn fit_windows(&mut self) {
        let mut windows = self.shared.windows.borrow_mut();
        if windows.is_stale {
            let (open, before) = (self.inboxes.values(), windows.connection());
            let open = open.filter(|inbox| inbox.is_open() || inbox.len() > 0);
            windows.fit(open.map(|inbox| inbox.total));
            if windows.connection() != before {
                self.h2.set_target_window_size(windows.connection() as u32);
            }
        }
        // It fails until the client has answered the last change.
        let size = windows.stream();
        if size != self.announced && self.h2.set_initial_window_size(size as u32).is_ok() {
            self.announced = size;
            self.shared.bell.notify_one();
        }
    }

    /// The inbox of a body that is in full flow, so that more of it is likely to come next.
    pub(super) fn flowing(&self) -> Option<&Inbox> {
        let inbox = self.inboxes.get(&self.flowing?)?;
        inbox.is_open().then_some(inbox)
    }

    pub(super) fn has_waiting_reader(&self) -> bool {
        self.inboxes.values().any(|inbox| inbox.is_awaited())
    }

    /// Ends all streams, with a GOAWAY if h2 can still write one.
    pub(super) fn end(&mut self, reason: Reason, fault: Option<Problem>) {
        if !std::mem::replace(&mut self.is_over, true) {
            self.fault = fault;
            self.accepted.clear();
            self.h2.abrupt_shutdown(reason);
            let _ = (self.h2).poll_closed(&mut Context::from_waker(Waker::noop()));
        }
    }

    /// Fails the bodies that have not ended.
    pub(super) fn break_off(&self, problem: &Problem) {
        for inbox in self.inboxes.values().filter(|inbox| inbox.is_open()) {
            inbox.end(Status::Failed(problem.clone()));
        }
    }
}

fn flood() -> Problem {
    let detail = "the client sent too many HTTP/2 frames that bring no request or body";
    Problem::of(ProblemKind::Flood, detail)
}

fn explain(error: &h2::Error) -> Problem {
    match error.reason() {
        Some(Reason::ENHANCE_YOUR_CALM) => flood(),
        _ => {
            let detail = format!("the client broke HTTP/2's rules: {error}");
            Problem::of(ProblemKind::MalformedRequest, detail)
        }
    }
}
