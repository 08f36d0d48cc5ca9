//! Gives a reply to h2, as fast as the client takes it.

use std::borrow::Cow;
use std::cell::Cell;
use std::future::poll_fn;
use std::io::{self, ErrorKind::ConnectionReset};
use std::pin::pin;
use std::rc::Rc;

use bytes::{Buf, Bytes};
use h2::server::SendResponse;
use http::{HeaderName, HeaderValue};
use tokio::sync::Notify;

use super::shared::SharedState;
use crate::api::{Reply, date_now};
use crate::transport::pace::{Pace, Stall};
use crate::transport::reply_body::ReplyBody;

/// The most of a file that one stream has in memory.
const FILE_STEP: u64 = 64 << 10;
/// They mean nothing in HTTP/2, which forbids them.
const CONNECTION_HEADERS: [&str; 4] = ["keep-alive", "proxy-connection", "te", "upgrade"];

/// How many of a piece's bytes h2 has written, and whether it has let go of them.
#[derive(Default)]
struct Progress {
    written: Cell<usize>,
    is_dropped: Cell<bool>,
    bell: Notify,
}

impl Progress {
    /// Waits until more has been written, and says how much.
    async fn next(&self) -> io::Result<usize> {
        loop {
            match self.written.take() {
                // h2 drops the bytes of a stream that is reset.
                0 if self.is_dropped.get() => return Err(ConnectionReset.into()),
                0 => self.bell.notified().await,
                len => return Ok(len),
            }
        }
    }
}

/// Bytes of a body that tell of their progress.
pub(super) struct TrackedBytes(Bytes, Rc<Progress>);

impl Drop for TrackedBytes {
    fn drop(&mut self) {
        self.1.is_dropped.set(true);
        self.1.bell.notify_one();
    }
}

impl Buf for TrackedBytes {
    fn remaining(&self) -> usize {
        self.0.len()
    }

    fn chunk(&self) -> &[u8] {
        &self.0
    }

    fn advance(&mut self, len: usize) {
        self.0.advance(len);
        self.1.written.update(|written| written + len);
        self.1.bell.notify_one();
    }
}

pub(super) fn response(
    status: u16,
    headers: impl Iterator<Item = (impl AsRef<str>, Cow<'static, str>)>,
) -> http::Result<http::Response<()>> {
    let mut head = http::Response::builder().status(status).body(())?;
    let fields = head.headers_mut();
    fields.try_reserve(headers.size_hint().0)?;
    for (name, value) in headers {
        let name = HeaderName::from_bytes(name.as_ref().as_bytes())?;
        let value = match value {
            Cow::Borrowed(text) => Bytes::from_static(text.trim_ascii().as_bytes()),
            Cow::Owned(text) => Bytes::copy_from_slice(text.trim_ascii().as_bytes()),
        };
        if !CONNECTION_HEADERS.contains(&name.as_str()) {
            fields.try_append(name, HeaderValue::from_maybe_shared(value)?)?;
        }
    }
    Ok(head)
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
    let date = ("date".into(), String::from(&*date_now()).into());
    let length = len.map(|len| ("content-length".into(), len.to_string().into()));
    let headers = reply.headers.into_iter().chain([date]).chain(length);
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
        let progress = Rc::<Progress>::default();
        let tracked = TrackedBytes(next.unwrap_or_default(), Rc::clone(&progress));
        let mut left = tracked.remaining();
        if left > 0 || is_last {
            stream.send_data(tracked, is_last).map_err(gone)?;
        }
        while left > 0 {
            let len = pace.send(&shared.backlog, pin!(progress.next())).await?;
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
