//! Gives a reply to h2, as fast as the client takes it.

use std::future::poll_fn;
use std::io::{self, ErrorKind::ConnectionReset};
use std::pin::pin;

use bytes::{Buf, Bytes};
use h2::server::SendResponse;
use tokio::sync::mpsc;

use super::shared::SharedState;
use crate::api::{Reply, date_now};
use crate::transport::pace::{Pace, Stall};
use crate::transport::reply_body::ReplyBody;

/// The most of a file that one stream has in memory.
const FILE_STEP: u64 = 128 << 10;
/// They mean nothing in HTTP/2, which forbids them.
const CONNECTION_HEADERS: [&str; 4] = ["keep-alive", "proxy-connection", "te", "upgrade"];

/// Bytes of a body that tell how many of them h2 has written, each time that it has written some.
pub(super) struct TrackedBytes(Bytes, mpsc::UnboundedSender<usize>);

impl Buf for TrackedBytes {
    fn remaining(&self) -> usize {
        self.0.len()
    }

    fn chunk(&self) -> &[u8] {
        &self.0
    }

    fn advance(&mut self, len: usize) {
        self.0.advance(len);
        let _ = self.1.send(len);
    }
}

pub(super) fn response<'h>(
    status: u16,
    headers: impl Iterator<Item = (&'h str, &'h str)>,
) -> http::Result<http::Response<()>> {
    let is_allowed = |name: &str| {
        !CONNECTION_HEADERS
            .iter()
            .any(|own| own.eq_ignore_ascii_case(name))
    };
    let start = http::Response::builder().status(status);
    headers
        .filter(|(name, _)| is_allowed(name))
        .fold(start, |head, (name, value)| {
            // As text, it could only be ASCII.
            head.header(name, value.trim_ascii().as_bytes())
        })
        .body(())
}

/// Adds the bytes of the reply's body to `sent` as they go.
pub(super) async fn send_reply(
    shared: &SharedState,
    responder: &mut SendResponse<TrackedBytes>,
    reply: Reply,
    head_only: bool,
    sent: &mut u64,
) -> Result<(), Stall> {
    let body = ReplyBody::new(reply.status, reply.content);
    let len = body.as_ref().and_then(|body| body.left);
    let (date, length) = (date_now(), len.map(|len| len.to_string()));
    let headers = reply
        .headers
        .iter()
        .map(|(name, value)| (&**name, &**value));
    let headers = headers
        .chain([("date", &*date)])
        .chain(length.as_deref().map(|length| ("content-length", length)));
    let head = response(reply.status, headers).map_err(|_| Stall::cut_short())?;
    let body = body.filter(|_| !head_only && len != Some(0));
    let mut stream = (responder.send_response(head, body.is_none())).map_err(gone)?;
    shared.allowance.borrow_mut().note_answer();
    let Some(mut body) = body else {
        return Ok(());
    };
    let (io, mut pace) = (&shared.context.io, Pace::new(&shared.context));
    loop {
        let next = tokio::select! {
            biased;
            _ = poll_fn(|context| stream.poll_reset(context)) => return Err(Stall::cut_short()),
            next = body.next_bytes(io, FILE_STEP) => next?,
        };
        let is_last = next.is_none() || body.is_over();
        let (tell, mut written) = mpsc::unbounded_channel();
        let tracked = TrackedBytes(next.unwrap_or_default(), tell);
        let mut left = tracked.remaining();
        if left > 0 || is_last {
            stream.send_data(tracked, is_last).map_err(gone)?;
        }
        while left > 0 {
            // h2 drops the bytes of a stream that is reset.
            let step = async { written.recv().await.ok_or(ConnectionReset.into()) };
            let len = pace.send(&shared.backlog, pin!(step)).await?;
            shared.allowance.borrow_mut().note_payload(len);
            (left, *sent) = (left - len, *sent + len as u64);
        }
        if is_last {
            return Ok(());
        }
        io.yield_turn().await;
    }
}

fn gone(error: h2::Error) -> Stall {
    Stall::Broken(io::Error::other(error))
}
