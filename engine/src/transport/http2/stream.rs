//! One HTTP/2 request, as its task holds it.

use std::rc::Rc;
use std::time::Instant;

use h2::server::SendResponse;
use h2::{Reason, RecvStream};
use http::request::Parts;
use tokio::time::timeout;

use super::inbox::{Inbox, Status};
use super::sender::{TrackedBytes, response, send_reply};
use super::shared::SharedState;
use crate::http::{Head, Malformed};
use crate::transport::pace::DRAIN_TIME;
use crate::{Problem, Reply};

pub(crate) struct Accepted {
    pub(crate) head: Result<Head, Box<Refused>>,
    /// When the head reached this host.
    pub(crate) arrived_at: Instant,
    pub(crate) stream: Http2Stream,
}

/// A head that h2 allows, and the server does not.
pub(crate) struct Refused {
    pub(crate) problem: Problem,
    /// Whether it breaks HTTP/2's own rules, which call for a reset in place of a reply.
    pub(crate) is_malformed: bool,
    pub(crate) parts: Parts,
}

impl Accepted {
    pub(super) fn new(
        shared: &Rc<SharedState>,
        request: http::Request<RecvStream>,
        responder: SendResponse<TrackedBytes>,
        arrived_at: Instant,
    ) -> Self {
        let (parts, source) = request.into_parts();
        let has_body = !source.is_end_stream();
        let target = parts.uri.path_and_query().map_or("", |path| path.as_str());
        let fields = parts.headers.iter();
        let head = Head::from_fields(
            (parts.method.as_str(), target),
            parts.uri.authority().map(|authority| authority.as_str()),
            fields.map(|(name, value)| (name.as_str(), value.as_bytes())),
            has_body,
        );
        let lacks_authority = parts.method == "CONNECT" && parts.uri.authority().is_none();
        let head = if lacks_authority {
            Err(Malformed::Host)
        } else {
            head
        };
        let total = head
            .as_ref()
            .map_or(Some(0), |head| head.framing.remaining());
        let status = match has_body {
            true => Status::Open,
            false => Status::Whole(arrived_at),
        };
        Self {
            head: head.map_err(|error| {
                let is_malformed = matches!(error, Malformed::Authority | Malformed::PaddedValue)
                    || lacks_authority;
                Box::new(Refused {
                    problem: error.into(),
                    is_malformed,
                    parts,
                })
            }),
            arrived_at,
            stream: Http2Stream {
                id: responder.stream_id().as_u32(),
                inbox: Inbox::new(shared, source, total, status),
                responder,
                shared: Rc::clone(shared),
            },
        }
    }

    /// False if the client has taken it back, and serving it could change nothing. A request that
    /// has arrived whole stands: a proxy resets the stream as soon as its own client hangs up.
    pub(super) fn has_purpose(&self) -> bool {
        let inbox = &self.stream.inbox;
        let only_asks = |head: &Head| matches!(head.method(), "GET" | "HEAD" | "OPTIONS");
        match inbox.status() {
            _ if inbox.is_reset.get() && self.head.as_ref().is_ok_and(only_asks) => false,
            Status::Failed(_) => inbox.len() > 0,
            Status::Open | Status::Whole(_) => true,
        }
    }
}

/// One that is dropped before its reply has ended is reset.
pub(crate) struct Http2Stream {
    pub(super) id: u32,
    pub(super) inbox: Rc<Inbox>,
    responder: SendResponse<TrackedBytes>,
    pub(super) shared: Rc<SharedState>,
}

impl Http2Stream {
    pub(crate) fn is_tls(&self) -> bool {
        self.shared.is_tls
    }

    /// Tells the client that nothing was done, so that it may try again.
    pub(crate) fn refuse(mut self) {
        self.responder.send_reset(Reason::REFUSED_STREAM);
    }

    pub(crate) fn reject_as_malformed(&mut self) {
        self.responder.send_reset(Reason::PROTOCOL_ERROR);
        self.inbox.close();
    }

    pub(crate) fn send_interim(&mut self, status: u16, headers: &[(&str, String)]) {
        let headers = headers
            .iter()
            .map(|(name, value)| (name, value.clone().into()));
        if let Ok(response) = response(status, headers) {
            let _ = self.responder.send_informational(response);
        }
    }

    /// Adds the bytes of the reply's body to `sent` as they go.
    pub(crate) async fn send(&mut self, reply: Reply, head_only: bool, sent: &mut u64) {
        self.inbox.discard();
        let result = send_reply(&self.shared, &mut self.responder, reply, head_only, sent).await;
        if result.is_err() {
            self.responder.send_reset(Reason::INTERNAL_ERROR);
            self.inbox.close();
        }
    }

    /// Gives a client that has been answered some time to finish sending. Java's clients read no
    /// reply before then, and lose it if the stream is reset.
    pub(crate) async fn drain(&mut self) {
        if self.inbox.is_open() {
            let ended = Box::pin(timeout(DRAIN_TIME.get(), self.inbox.wait_for(usize::MAX))).await;
            self.shared.has_cut_off.update(|has| has || ended.is_err());
        }
    }
}

impl Drop for Http2Stream {
    fn drop(&mut self) {
        self.inbox.close();
        self.shared.ended.borrow_mut().push(self.id);
        self.shared.bell.notify_one();
    }
}
