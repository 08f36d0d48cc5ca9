//! Gives a reply to h2, as fast as the client takes it.

use std::cell::Cell;
use std::io;
use std::ops::Range;
use std::pin::pin;
use std::rc::Rc;
use std::sync::Arc;

use bytes::{Buf, Bytes};
use h2::SendStream;
use h2::server::SendResponse;
use tokio::sync::Notify;

use super::shared::Shared;
use crate::api::{Content, Piece, Reply, date_now};
use crate::io::File;
use crate::transport::measured::Measured;
use crate::transport::pace::{Pace, Stall};

/// The most of a file that one stream has in memory.
const FILE_STEP: u64 = 128 << 10;
/// They mean nothing in HTTP/2, which forbids them.
const CONNECTION_HEADERS: [&str; 4] = ["keep-alive", "proxy-connection", "te", "upgrade"];

#[derive(Default)]
struct Progress {
    /// The bytes that h2 has written since this was last asked.
    written: Cell<usize>,
    is_dropped: Cell<bool>,
    bell: Notify,
}

impl Progress {
    async fn next(&self) -> io::Result<usize> {
        loop {
            match self.written.take() {
                0 if self.is_dropped.get() => return Err(io::ErrorKind::ConnectionReset.into()),
                0 => self.bell.notified().await,
                len => return Ok(len),
            }
        }
    }
}

/// Bytes of a body that tell how far h2 has got with them.
pub(super) struct Outgoing(Bytes, Rc<Progress>);

impl Buf for Outgoing {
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

impl Drop for Outgoing {
    fn drop(&mut self) {
        self.1.is_dropped.set(true);
        self.1.bell.notify_one();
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

pub(super) struct Sender<'a> {
    shared: &'a Shared,
    stream: SendStream<Outgoing>,
    pace: Pace,
    sent: &'a mut u64,
}

impl<'a> Sender<'a> {
    pub(super) async fn reply(
        shared: &'a Shared,
        responder: &mut SendResponse<Outgoing>,
        reply: Reply,
        head_only: bool,
        sent: &'a mut u64,
    ) -> Result<(), Stall> {
        let has_body = !matches!(reply.status, 204 | 304);
        let len = reply.content.len().filter(|_| has_body);
        let (date, length) = (date_now().to_string(), len.map(|len| len.to_string()));
        let headers = reply
            .headers
            .iter()
            .map(|(name, value)| (&**name, &**value));
        let headers = headers
            .chain([("date", &*date)])
            .chain(length.as_deref().map(|length| ("content-length", length)));
        let head = response(reply.status, headers).map_err(|_| Stall::cut_short())?;
        let is_all = head_only || !has_body || len == Some(0);
        let stream = responder.send_response(head, is_all).map_err(gone)?;
        shared.allowance.borrow_mut().note_answer();
        let bounds = shared.transport.bounds;
        let mut sender = Self {
            shared,
            stream,
            pace: bounds.pace(),
            sent,
        };
        match reply.content {
            _ if is_all => Ok(()),
            Content::Bytes(bytes) => sender.bytes(bytes, true).await,
            Content::File(file, range) => sender.file(&Arc::new(file), range, true).await,
            Content::Stream(pieces, len) => sender.pieces(Measured::new(pieces, len)).await,
        }
    }

    async fn bytes(&mut self, bytes: Bytes, is_last: bool) -> Result<(), Stall> {
        let (mut left, progress) = (bytes.len(), Rc::<Progress>::default());
        let outgoing = Outgoing(bytes, Rc::clone(&progress));
        self.stream.send_data(outgoing, is_last).map_err(gone)?;
        while left > 0 {
            let backlog = &self.shared.backlog;
            let len = self.pace.send(backlog, pin!(progress.next())).await?;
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

    async fn pieces(&mut self, mut pieces: Measured) -> Result<(), Stall> {
        loop {
            let reset = std::future::poll_fn(|context| self.stream.poll_reset(context));
            let piece = tokio::select! {
                biased;
                _ = reset => return Err(Stall::cut_short()),
                piece = pieces.next() => piece?,
            };
            match piece {
                Some(piece) if piece.len() == 0 => {}
                Some(Piece::Bytes(bytes)) => self.bytes(bytes, false).await?,
                Some(Piece::File(file, range)) => self.file(&file, range, false).await?,
                None => return self.bytes(Bytes::new(), true).await,
            }
            self.shared.transport.io.yield_turn().await;
        }
    }
}

fn gone(error: h2::Error) -> Stall {
    Stall::Broken(io::Error::other(error))
}
