//! A request's body: yields the payload in one piece, where it can be written from. All that came
//! before a failure is yielded before it.

use std::time::{Duration, Instant};

use super::{Demand, http1, http2};
use crate::Problem;
use crate::http::{Head, Trailers};
use crate::io::{Block, Writer};

pub(crate) struct Body<'a> {
    version: Version<'a>,
    total: Option<u64>,
    expects_continue: bool,
}

// It lives once in each request's future, so boxing would only add an allocation.
#[allow(clippy::large_enum_variant)]
enum Version<'a> {
    Http1(http1::Body<'a>),
    Http2(http2::Body<'a>),
}

/// Evaluates one expression for whichever body it is.
macro_rules! either {
    ($version:expr, $body:ident => $expression:expr) => {
        match $version {
            Version::Http1($body) => $expression,
            Version::Http2($body) => $expression,
        }
    };
}

impl<'a> Body<'a> {
    pub(super) fn of_http1(connection: &'a mut http1::Connection, head: &Head) -> Self {
        Self::new(Version::Http1(http1::Body::new(connection, head)), head)
    }

    pub(super) fn of_http2(stream: &'a mut http2::Stream, head: &Head) -> Self {
        Self::new(Version::Http2(http2::Body::new(stream, head)), head)
    }

    fn new(version: Version<'a>, head: &Head) -> Self {
        Self {
            version,
            total: head.framing.remaining(),
            expects_continue: head.expects_continue,
        }
    }

    pub(crate) fn total(&self) -> Option<u64> {
        self.total
    }

    pub(crate) fn is_empty(&self) -> bool {
        self.total == Some(0)
    }

    /// The payload bytes that have been read.
    pub(crate) fn received(&self) -> u64 {
        either!(&self.version, body => body.received)
    }

    /// Refuses an upload that does not say where its body ends. By HTTP/1's rules that body is
    /// empty, and storing it would lose the file that the client may be about to send.
    pub(crate) fn require_length(&mut self, head: &Head) -> Result<(), Problem> {
        match &mut self.version {
            Version::Http1(body) => body.require_length(head),
            Version::Http2(_) => Ok(()),
        }
    }

    /// Starts the client's time, and asks a client that waits for leave to send.
    pub(crate) async fn begin(&mut self, idle_timeout: Duration) {
        either!(&mut self.version, body => body.begin(idle_timeout));
        if self.expects_continue && !self.is_done() {
            self.send_interim(100, &[]).await;
        }
    }

    /// Sends a 1xx reply, whose headers must be valid. A client that has gone shows at the next
    /// read, after what it did send.
    pub(crate) async fn send_interim(&mut self, status: u16, headers: &[(&str, String)]) {
        match &mut self.version {
            Version::Http1(body) => Box::pin(body.send_interim(status, headers)).await,
            Version::Http2(body) => body.send_interim(status, headers),
        }
    }

    /// Says that a body of unknown length will not end within `time` of `began`, so that it need
    /// not be read to find that out. HTTP/2 is told of the end anyway.
    pub(crate) fn expect_to_take(&mut self, began: Instant, time: Duration) {
        if let Version::Http1(body) = &mut self.version {
            body.expect_to_take(began, time);
        }
    }

    /// Whether all of the payload has been yielded.
    pub(crate) fn is_done(&self) -> bool {
        either!(&self.version, body => body.is_done())
    }

    /// What has followed a body that [is done](Self::is_done).
    pub(crate) fn take_trailers(&mut self) -> Trailers {
        either!(&mut self.version, body => body.take_trailers())
    }

    /// Whether the body's end has reached this host, and will be read without a wait.
    pub(crate) fn has_arrived(&self) -> bool {
        either!(&self.version, body => body.has_arrived())
    }

    /// When the end reached this host, of a body that [has arrived](Self::has_arrived).
    pub(crate) fn arrived_at(&mut self) -> Instant {
        either!(&mut self.version, body => body.arrived_at())
    }

    /// Whether all that has reached this host has been looked at for the end.
    pub(crate) fn is_drained(&self) -> bool {
        match &self.version {
            Version::Http1(body) => body.is_drained(),
            Version::Http2(_) => true,
        }
    }

    /// Ends the body with `problem`, after the bytes that have reached this host.
    pub(crate) fn cut_off(&mut self, problem: Problem) {
        either!(&mut self.version, body => body.cut_off(problem));
    }

    pub(crate) fn is_cut_off(&self) -> bool {
        either!(&self.version, body => body.is_cut_off())
    }

    /// Waits until a read is worth its cost, or the client has just fallen silent. Dropping the
    /// future loses nothing.
    pub(crate) async fn wait(&mut self, demand: Demand) {
        either!(&mut self.version, body => body.wait(demand).await);
    }

    /// Takes what has come, without waiting for the client. `None` means that nothing has.
    pub(crate) async fn read(&mut self, demand: Demand) -> Result<Option<Block>, Problem> {
        either!(&mut self.version, body => body.read(demand).await)
    }

    /// Moves what the last wait has brought to `writer`, unseen. `None` means that it must be read.
    pub(crate) async fn splice(&mut self, writer: &mut Writer) -> Result<Option<usize>, Problem> {
        match &mut self.version {
            Version::Http1(body) => body.splice(writer).await,
            Version::Http2(_) => Ok(None),
        }
    }

    /// Whether the body has any payload. It is lost if it has.
    pub(crate) async fn has_payload(&mut self, idle_timeout: Duration) -> Result<bool, Problem> {
        if let Some(total) = self.total {
            return Ok(total > 0);
        }
        self.begin(idle_timeout).await;
        while !self.is_done() {
            self.wait(Demand::NO_FILE).await;
            if self.read(Demand::NO_FILE).await?.is_some() {
                return Ok(true);
            }
        }
        Ok(false)
    }

    /// Passes over what is left. Returns whether another request could follow it.
    pub(crate) fn finish(self) -> bool {
        either!(self.version, body => body.finish())
    }
}
