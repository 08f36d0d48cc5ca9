//! Gives a reply to h2, as fast as the client takes it.

use std::io::{self, ErrorKind};
use std::ops::Range;
use std::pin::pin;
use std::sync::Arc;

use bytes::{Buf, Bytes};
use h2::SendStream;
use h2::server::SendResponse;
use tokio::sync::mpsc;

use super::shared::Shared;
use crate::api::{Piece, Reply, date_now};
use crate::io::File;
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

pub(super) struct Http2Sender<'a> {
    shared: &'a Shared,
    stream: SendStream<TrackedBytes>,
    pace: Pace,
    sent: &'a mut u64,
}

impl<'a> Http2Sender<'a> {
    pub(super) async fn reply(
        shared: &'a Shared,
        responder: &mut SendResponse<TrackedBytes>,
        reply: Reply,
        head_only: bool,
        sent: &'a mut u64,
    ) -> Result<(), Stall> {
        let body = ReplyBody::new(reply.status, reply.content);
        let len = body.as_ref().and_then(|body| body.left);
        let (date, length) = (date_now().to_string(), len.map(|len| len.to_string()));
        let headers = reply
            .headers
            .iter()
            .map(|(name, value)| (&**name, &**value));
        let headers = headers
            .chain([("date", &*date)])
            .chain(length.as_deref().map(|length| ("content-length", length)));
        let head = response(reply.status, headers).map_err(|_| Stall::cut_short())?;
        let body = body.filter(|_| !head_only && len != Some(0));
        let stream = (responder.send_response(head, body.is_none())).map_err(gone)?;
        shared.allowance.borrow_mut().note_answer();
        let mut sender = Self {
            shared,
            stream,
            pace: shared.transport.bounds.pace(),
            sent,
        };
        match body {
            Some(body) => sender.body(body).await,
            None => Ok(()),
        }
    }

    async fn body(&mut self, mut body: ReplyBody) -> Result<(), Stall> {
        let is_last = !body.is_streamed();
        loop {
            let reset = std::future::poll_fn(|context| self.stream.poll_reset(context));
            let piece = tokio::select! {
                biased;
                _ = reset => return Err(Stall::cut_short()),
                piece = body.next() => piece?,
            };
            match piece {
                Some(piece) if piece.len() == 0 => {}
                Some(Piece::Bytes(bytes)) => self.bytes(bytes, is_last).await?,
                Some(Piece::File(file, range)) => self.file(&file, range, is_last).await?,
                None => return self.bytes(Bytes::new(), true).await,
            }
            if is_last {
                return Ok(());
            }
            self.shared.transport.io.yield_turn().await;
        }
    }

    async fn bytes(&mut self, bytes: Bytes, is_last: bool) -> Result<(), Stall> {
        let (mut left, (tell, mut written)) = (bytes.len(), mpsc::unbounded_channel());
        let tracked = TrackedBytes(bytes, tell);
        self.stream.send_data(tracked, is_last).map_err(gone)?;
        while left > 0 {
            // h2 drops the bytes of a stream that is reset.
            let step = async {
                written
                    .recv()
                    .await
                    .ok_or(ErrorKind::ConnectionReset.into())
            };
            let len = self.pace.send(&self.shared.backlog, pin!(step)).await?;
            self.shared.allowance.borrow_mut().note_payload(len);
            (left, *self.sent) = (left - len, *self.sent + len as u64);
        }
        Ok(())
    }

    async fn file(
        &mut self,
        file: &Arc<File>,
        mut range: Range<u64>,
        is_last: bool,
    ) -> Result<(), Stall> {
        while !range.is_empty() {
            let len = (range.end - range.start).min(FILE_STEP) as usize;
            let read = self.shared.transport.io.read_some(file, range.start, len);
            let bytes = read.await.map_err(Stall::Broken)?;
            if bytes.is_empty() {
                return Err(Stall::cut_short());
            }
            range.start += bytes.len() as u64;
            self.bytes(bytes.into(), is_last && range.is_empty())
                .await?;
        }
        Ok(())
    }
}

fn gone(error: h2::Error) -> Stall {
    Stall::Broken(io::Error::other(error))
}
