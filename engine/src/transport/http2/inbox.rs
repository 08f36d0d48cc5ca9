//! The payload that has come for one stream, in the chunks that the connection read it in.

use std::cell::{Cell, RefCell};
use std::collections::VecDeque;
use std::ops::Range;
use std::rc::Rc;
use std::task::{Context, Poll, Waker};
use std::time::Instant;

use h2::RecvStream;
use tokio::sync::Notify;

use super::shared::Shared;
use crate::Problem;
use crate::api::ProblemKind;
use crate::http::Trailers;
use crate::io::Block;

/// One read's bytes. They stay until every stream has taken its part.
pub(super) struct Chunk {
    block: Block,
    /// Whether it is all one stream's payload.
    is_packed: bool,
    shared: Rc<Shared>,
}

impl Chunk {
    pub(super) fn new(shared: &Rc<Shared>, block: Block) -> Rc<Self> {
        Self::of(shared, block, false)
    }

    fn of(shared: &Rc<Shared>, block: Block, is_packed: bool) -> Rc<Self> {
        shared.chunk_memory.update(|len| len + block.capacity());
        let shared = Rc::clone(shared);
        Rc::new(Self {
            block,
            is_packed,
            shared,
        })
    }

    pub(super) fn bytes(&self) -> &[u8] {
        self.block.bytes()
    }
}

impl Drop for Chunk {
    fn drop(&mut self) {
        let len = self.block.capacity();
        self.shared.chunk_memory.update(|all| all - len);
    }
}

/// Payload, and where it lies.
pub(super) struct Run(pub(super) Rc<Chunk>, pub(super) Range<usize>);

#[derive(Clone)]
pub(super) enum Status {
    Open,
    /// Its end reached this host then.
    Whole(Instant),
    Failed(Problem),
}

pub(super) struct Inbox {
    state: RefCell<State>,
    bell: Notify,
    /// The body's length, if the head gives it.
    pub(super) total: Option<u64>,
    /// Whether the client wants no reply. A body that had ended by then is still whole.
    pub(super) is_reset: Cell<bool>,
    shared: Rc<Shared>,
}

struct State {
    /// `None` once the stream's task has ended.
    source: Option<RecvStream>,
    /// Whether payload is thrown away as it comes.
    is_discarding: bool,
    trailers: Trailers,
    runs: VecDeque<Run>,
    /// The bytes in those, and how many of them h2 has accepted. Only these may be read.
    held: usize,
    accepted: usize,
    arrived: u64,
    status: Status,
    /// The bytes that the reader waits for.
    awaited: usize,
}

impl Inbox {
    pub(super) fn new(
        shared: &Rc<Shared>,
        source: RecvStream,
        total: Option<u64>,
        status: Status,
    ) -> Rc<Self> {
        let state = State {
            source: Some(source),
            is_discarding: false,
            trailers: Trailers::default(),
            runs: VecDeque::new(),
            held: 0,
            accepted: 0,
            arrived: 0,
            status,
            awaited: usize::MAX,
        };
        Rc::new(Self {
            state: RefCell::new(state),
            bell: Notify::new(),
            total,
            is_reset: Cell::new(false),
            shared: Rc::clone(shared),
        })
    }

    /// The bytes that can be taken.
    pub(super) fn len(&self) -> usize {
        self.state.borrow().accepted
    }

    pub(super) fn status(&self) -> Status {
        self.state.borrow().status.clone()
    }

    /// Whether more is to come.
    pub(super) fn is_open(&self) -> bool {
        let state = self.state.borrow();
        matches!(state.status, Status::Open) && state.source.is_some()
    }

    /// The bytes that have yet to reach the connection, if that is known.
    pub(super) fn to_come(&self) -> Option<u64> {
        Some(self.total?.saturating_sub(self.state.borrow().arrived))
    }

    /// Adds the payload that h2 has been shown blanks for.
    pub(super) fn push(&self, run: Run) {
        let mut state = self.state.borrow_mut();
        if matches!(state.status, Status::Open) && state.source.is_some() {
            state.held += run.1.len();
            state.arrived += run.1.len() as u64;
            self.shared.queued.update(|len| len + run.1.len());
            state.runs.push_back(run);
        }
    }

    /// Takes h2's word on the frames so far. An end among them reached this host at `time`.
    pub(super) fn settle(&self, time: Instant) {
        let mut guard = self.state.borrow_mut();
        let state = &mut *guard;
        let context = &mut Context::from_waker(Waker::noop());
        while let (Some(source), Status::Open) = (&mut state.source, &state.status) {
            match source.poll_data(context) {
                Poll::Ready(Some(Ok(blanks))) if state.accepted + blanks.len() <= state.held => {
                    state.accepted += blanks.len();
                }
                Poll::Ready(None) if state.accepted == state.held => {
                    if let Poll::Ready(Ok(Some(fields))) = source.poll_trailers(context) {
                        for (name, value) in &fields {
                            state.trailers.add(name.as_str(), value.as_bytes());
                        }
                    }
                    state.status = Status::Whole(time);
                }
                Poll::Ready(Some(Err(error))) => state.status = Status::Failed(explain(&error)),
                Poll::Ready(_) => {
                    let detail = "the stream has frames after its end";
                    let problem = Problem::of(ProblemKind::MalformedFraming, detail);
                    state.status = Status::Failed(problem);
                }
                Poll::Pending => break,
            }
        }
        if state.accepted >= state.awaited || !matches!(state.status, Status::Open) {
            self.bell.notify_waiters();
        }
        if state.is_discarding {
            drop(guard);
            self.discard();
        }
    }

    pub(super) fn take_trailers(&self) -> Trailers {
        std::mem::take(&mut self.state.borrow_mut().trailers)
    }

    /// Fails a body that has not ended.
    pub(super) fn break_off(&self, problem: impl FnOnce() -> Problem) {
        if self.is_open() {
            self.state.borrow_mut().status = Status::Failed(problem());
            self.bell.notify_waiters();
        }
    }

    /// Waits until `len` bytes can be taken, or no more will come.
    pub(super) async fn wait_for(&self, len: usize) {
        self.state.borrow_mut().awaited = len;
        while self.len() < len && self.is_open() {
            self.bell.notified().await;
        }
    }

    /// Gives the first `len` bytes to `reader`, and lets the client send as many more.
    pub(super) fn take(&self, len: usize, mut reader: impl FnMut(&[u8])) {
        let mut state = self.state.borrow_mut();
        let mut left = len;
        while let Some(Run(chunk, range)) = state.runs.front_mut().filter(|_| left > 0) {
            let taken = range.len().min(left);
            reader(&chunk.bytes()[range.start..][..taken]);
            (range.start, left) = (range.start + taken, left - taken);
            if range.start == range.end {
                state.runs.pop_front();
            }
        }
        (state.held, state.accepted) = (state.held - len, state.accepted - len);
        self.shared.queued.update(|queued| queued - len);
        if let Some(source) = &mut state.source {
            let _ = source.flow_control().release_capacity(len);
        }
    }

    /// Throws away what has come and will come, and lets the client go on sending.
    pub(super) fn discard(&self) {
        self.state.borrow_mut().is_discarding = true;
        self.take(self.len(), |_| {});
    }

    /// Gives the stream's window back to the connection.
    pub(super) fn close(&self) {
        self.discard();
        let mut state = self.state.borrow_mut();
        self.shared.queued.update(|queued| queued - state.held);
        (state.source, state.runs, state.held) = (None, VecDeque::new(), 0);
    }

    /// Copies the payload out of chunks that hold anything else, so that those can go.
    pub(super) fn pack(&self) {
        let runs = &mut self.state.borrow_mut().runs;
        let first = runs.partition_point(|Run(chunk, _)| chunk.is_packed);
        let len = runs.range(first..).map(|Run(_, range)| range.len()).sum();
        if len > 0 {
            let mut bytes = Vec::with_capacity(len);
            for Run(chunk, range) in runs.drain(first..) {
                bytes.extend_from_slice(&chunk.bytes()[range]);
            }
            self.shared.transport.io.counters.copied.add(len);
            runs.push_back(Run(Chunk::of(&self.shared, bytes.into(), true), 0..len));
        }
    }
}

fn explain(error: &h2::Error) -> Problem {
    match error.is_library() {
        true => {
            let detail = format!("the body's frames break HTTP/2's rules or its length: {error}");
            Problem::of(ProblemKind::MalformedFraming, detail)
        }
        false => {
            let detail = format!("the stream ended before the request's body did: {error}");
            Problem::of(ProblemKind::IncompleteBody, detail)
        }
    }
}
