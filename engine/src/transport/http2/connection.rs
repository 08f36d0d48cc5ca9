//! An HTTP/2 connection's socket: when to read it, when to write it, and when to give it up.

use std::future::poll_fn;
use std::io::{self, ErrorKind};
use std::pin::pin;
use std::rc::Rc;
use std::task::Poll;
use std::time::Duration;

use h2::Reason;
use tokio::time::{Instant, sleep_until, timeout};

use super::session::Http2Session;
use super::shared::SharedState;
use super::stream::Accepted;
use crate::api::Context;
use crate::io::{Detached, SMALL_BUFFER_LEN, Socket};
use crate::transport::pace::{Pace, body_broken, head_limit, head_timed_out};
use crate::transport::planner::{Outlook, Planner};
use crate::{Problem, TimeConstant};

/// The most of a flowing body that gathers in the socket, and for how long: other streams' frames
/// wait behind it. A body of unknown length may end at any frame, and gets the shorter time.
const MOST_GATHERED: usize = 1 << 20;
const GATHER_TIME: Duration = Duration::from_millis(24);
const BRIEF_GATHER_TIME: Duration = Duration::from_millis(2);
/// How long after payload was last taken its readers count as busy.
const READER_PATIENCE: Duration = Duration::from_millis(50);
/// How long a connection stays without a stream once it is going away, has cut a body off, or holds
/// scarce budget.
static LINGER: TimeConstant = TimeConstant::new("http2_linger", Duration::from_secs(1));
/// For the last bytes to reach a client that is at fault, and for any client to close.
static SEND_TIME: TimeConstant = TimeConstant::new("http2_farewell", Duration::from_secs(5));
static CLOSE_TIME: TimeConstant = TimeConstant::new("http2_close", Duration::from_secs(1));

pub(crate) struct Http2Connection {
    socket: Socket,
    session: Http2Session,
    idle: Duration,
    planner: Planner,
    /// Until when bytes are left to gather, and the mark that they gather to.
    gathering: Option<(Instant, usize)>,
    is_going_away: bool,
    /// Whether the socket has no room for what is to be sent.
    is_full: bool,
    /// Why the socket has no more to give.
    read_failure: Option<io::Error>,
}

impl Http2Connection {
    /// `first_bytes` must begin with the preface. It ends after `idle` without a stream.
    pub(crate) async fn begin(
        context: &Rc<Context>,
        socket: Detached,
        first_bytes: Vec<u8>,
        idle: Duration,
    ) -> io::Result<Self> {
        let mut socket = Socket::attach(&context.io, socket)?;
        let shared = SharedState::new(context, &socket);
        let session = Http2Session::begin(shared, first_bytes.into(), socket.arrived_at()).await;
        Ok(Self {
            socket,
            session: session.map_err(io::Error::other)?,
            idle,
            planner: Planner::new(Instant::now()),
            gathering: None,
            is_going_away: false,
            is_full: false,
            read_failure: None,
        })
    }

    /// Serves the connection until it has a new stream, or is over. Dropping the future loses nothing.
    pub(crate) async fn accept(&mut self) -> Option<Accepted> {
        loop {
            if let Some(accepted) = self.session.accepted.pop_front() {
                return Some(accepted);
            } else if self.session.is_over {
                return None;
            }
            self.socket.yield_turn().await;
            self.turn().await;
        }
    }

    /// Tells the client to begin no more streams. Those that it has begun go on.
    pub(crate) fn go_away(&mut self) {
        if !std::mem::replace(&mut self.is_going_away, true) {
            self.session.h2.graceful_shutdown();
        }
    }

    pub(crate) fn is_going_away(&self) -> bool {
        self.is_going_away
    }

    /// Why the server has ended it, if the client has given cause.
    pub(crate) fn fault(&self) -> Option<Problem> {
        self.session.fault.clone()
    }

    /// Runs the session, and then does or waits for one thing.
    async fn turn(&mut self) {
        let waker = poll_fn(|context| Poll::Ready(context.waker().clone())).await;
        self.session.run(&waker);
        // Once some has gone, h2 may have more.
        if self.send() > 0 || !self.session.accepted.is_empty() || self.session.is_over {
            return;
        } else if self.read_failure.is_some() && !self.session.is_crowded() {
            return self.session.end(Reason::NO_ERROR, None);
        }
        let deadline = self.deadline();
        if deadline.is_some_and(|deadline| deadline <= Instant::now()) {
            return self.expire().await;
        }
        let (mark, until) = self.plan_read();
        let alarm = [deadline, until].into_iter().flatten().min();
        let (room, shared) = (self.socket.room(), Rc::clone(&self.session.shared));
        // h2 has this task's waker, for what the streams' tasks give it to send.
        let mut is_first = true;
        let woken = poll_fn(|_| match std::mem::take(&mut is_first) {
            true => Poll::Pending,
            false => Poll::Ready(()),
        });
        let waited = tokio::select! {
            biased;
            waited = self.socket.arrival_of(mark), if mark > 0 => waited,
            () = room, if self.is_full => return,
            () = shared.bell.notified() => return,
            () = async { sleep_until(alarm.unwrap_or_else(Instant::now)).await }, if alarm.is_some() => return,
            () = woken => return,
        };
        match waited {
            Ok(()) => self.read(),
            Err(error) => self.read_failure = Some(error),
        }
    }

    /// Says how many bytes have left the output. Those for a client that has gone are dropped, and
    /// its going shows at a read, after what it did send.
    fn send(&mut self) -> usize {
        let output = &mut self.session.buffers.borrow_mut().output;
        let mut rest = &output[..];
        self.is_full = match self.socket.send_now(&mut rest) {
            Ok(is_all) => !is_all,
            Err(_) => {
                rest = &[];
                false
            }
        };
        let sent = output.len() - rest.len();
        // An idle connection keeps no buffer.
        *output = output.split_off(sent);
        sent
    }

    /// Sends all of the output, or gives the client up if it reads too slowly.
    async fn flush(&mut self) {
        let shared = Rc::clone(&self.session.shared);
        let mut pace = Pace::new(&shared.context);
        self.send();
        while self.is_full {
            let step = async {
                self.socket.room().await;
                Ok(self.send())
            };
            if pace.send(&shared.backlog, pin!(step)).await.is_err() {
                self.read_failure = Some(ErrorKind::TimedOut.into());
                return;
            }
        }
    }

    fn read(&mut self) {
        let (block, result) = self.socket.read_queued();
        self.planner.note_read(block.bytes().len(), Instant::now());
        // What has gathered is read to its end.
        let has_more = self.socket.known_queued() > SMALL_BUFFER_LEN / 2;
        self.gathering = has_more.then(|| (Instant::now(), 1));
        self.session.put_input(block, self.socket.arrived_at());
        self.read_failure = result
            .err()
            .filter(|error| error.kind() != ErrorKind::WouldBlock);
    }

    /// The bytes to wait for, where none means not to read, and when to plan again.
    fn plan_read(&mut self) -> (usize, Option<Instant>) {
        let (shared, now) = (&self.session.shared, Instant::now());
        let is_ample = shared.has_ample_payload() && !self.session.has_waiting_reader();
        let patience = shared.taken_at.get() + READER_PATIENCE;
        let is_behind = self.session.buffers.borrow().input.is_some() || self.session.is_crowded();
        if is_behind || (is_ample && now < patience) {
            return (0, (now < patience).then_some(patience));
        }
        if self.gathering.is_none() {
            self.gathering = self.begin_gathering(now);
        }
        let (len, until) = match self.gathering {
            Some((until, len)) if now < until => (len, Some(until)),
            Some((_, 1)) | None => (1, None),
            Some(_) => {
                self.session.flowing = None;
                (1, None)
            }
        };
        (self.socket.bytes_for(len as u64), until)
    }

    /// Until when to wait, and for how many bytes, if more of a body is to be expected.
    fn begin_gathering(&mut self, now: Instant) -> Option<(Instant, usize)> {
        let inbox = self.session.flowing()?;
        let shared = &self.session.shared;
        let remaining = inbox.to_come();
        let longest = remaining.map_or(BRIEF_GATHER_TIME, |_| GATHER_TIME);
        // The client is sure to have leave for half of a window, less what is unread.
        let windows = shared.windows.borrow();
        let leave = (windows.stream() / 2).saturating_sub(inbox.len());
        let all_leave = (windows.connection() / 2).saturating_sub(shared.queued.get());
        let outlook = Outlook {
            remaining,
            certain: remaining.unwrap_or(0) as usize,
            room: MOST_GATHERED.min(leave).min(all_leave),
            is_scarce: false,
        };
        let fit = |len, rate| self.socket.make_room(len, rate);
        let (len, patience) = self.planner.plan(outlook, longest, now, fit);
        (len > 1).then(|| (now + self.planner.align(patience, now), len))
    }

    /// When the connection ends, if nothing happens.
    fn deadline(&self) -> Option<Instant> {
        let head = self.session.buffers.borrow().open_head;
        if let Some((since, _)) = head {
            return since.checked_add(head_limit(&self.session.shared.context, self.idle));
        }
        let shared = &self.session.shared;
        let is_unwanted =
            self.is_going_away || shared.has_cut_off.get() || shared.windows.borrow().is_missed();
        let limit = if is_unwanted { LINGER.get() } else { self.idle };
        self.session.idle_since?.checked_add(limit.min(self.idle))
    }

    async fn expire(&mut self) {
        let late_head = self.session.buffers.borrow().open_head;
        // A stream ends when h2 has taken its reply, which a slow reader may get much later.
        if late_head.is_none() && self.is_full {
            return self.flush().await;
        }
        let context = &self.session.shared.context;
        let fault = late_head.map(|_| head_timed_out(context, self.idle));
        self.session.end(Reason::NO_ERROR, fault);
    }

    /// Fails the bodies that have not ended, and sends what is left to send.
    pub(crate) async fn close(mut self) {
        let error = self.read_failure.take();
        let has_client = error.is_none();
        let error = error.unwrap_or_else(|| match &self.session.fault {
            Some(fault) => io::Error::new(ErrorKind::InvalidData, fault.detail()),
            None => ErrorKind::UnexpectedEof.into(),
        });
        self.session.break_off(&body_broken(error));
        let is_blameless = self.session.fault.is_none();
        if has_client && is_blameless {
            self.flush().await;
        } else if has_client {
            let _ = timeout(SEND_TIME.get(), self.flush()).await;
        }
        let owes_replies = has_client && is_blameless && self.read_failure.is_none();
        let mut pace = Pace::new(&self.session.shared.context);
        let (mut socket, backlog) = (self.socket, self.session.shared.backlog.clone());
        drop(self.session);
        // A client acknowledges replies as it reads them. A closed socket would answer that with a
        // reset, and throw away what it had yet to send.
        let close = pin!(async {
            let mut closing = pin!(socket.close());
            while timeout(CLOSE_TIME.get(), &mut closing).await.is_err()
                && owes_replies
                && backlog.bytes() > 0
            {}
            Ok(0)
        });
        let _ = pace.send(&backlog, close).await;
    }
}
