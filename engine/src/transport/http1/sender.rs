//! Writes a reply in HTTP/1's framing, as fast as the client takes it.

use std::io::IoSlice;
use std::mem::take;
use std::pin::pin;

use crate::api::{Context, Piece, Reply, date_now};
use crate::http::{Head, ReplyHead};
use crate::io::{Backlog, Excerpt, Io, Socket};
use crate::transport::pace::{Pace, Stall};
use crate::transport::reply_body::ReplyBody;

/// The most of a file that is in memory while it is encrypted: four records, with room for a head.
const TLS_FILE_STEP: u64 = 63 << 10;
/// Up to this length, copying a file's bytes to a plain socket costs less than splicing them.
const MOST_COPIED: u64 = 32 << 10;

pub(super) struct Http1Sender<'a> {
    socket: &'a mut Socket,
    backlog: Backlog,
    io: &'a Io,
    pace: Pace,
    sent: &'a mut u64,
}

impl<'a> Http1Sender<'a> {
    /// The bytes of a reply's body are added to `sent` as they go.
    pub(super) fn new(socket: &'a mut Socket, context: &'a Context, sent: &'a mut u64) -> Self {
        Self {
            backlog: socket.backlog(),
            socket,
            io: &context.io,
            pace: Pace::new(context),
            sent,
        }
    }

    /// Returns whether the connection can take another request.
    pub(super) async fn reply(
        &mut self,
        reply: Reply,
        request: Option<&Head>,
        keep_alive: bool,
    ) -> Result<bool, Stall> {
        let is_http_10 = request.is_some_and(|head| head.is_http_10);
        let body = ReplyBody::new(reply.status, reply.content);
        let len = body.as_ref().map(|body| body.left);
        let chunked = len == Some(None) && !is_http_10;
        let keep_alive = keep_alive && (chunked || len != Some(None));
        let mut head = ReplyHead::new(reply.status);
        head.header("Date", &date_now());
        for (name, value) in &reply.headers {
            head.header(name, value);
        }
        match len.flatten() {
            Some(len) => head.header("Content-Length", &len.to_string()),
            None if chunked => head.header("Transfer-Encoding", "chunked"),
            None => {}
        }
        match (keep_alive, is_http_10) {
            (false, _) => head.header("Connection", "close"),
            (true, true) => head.header("Connection", "keep-alive"),
            (true, false) => {}
        }
        match body.filter(|_| request.is_none_or(|head| head.method() != "HEAD")) {
            Some(body) => self.body(head.finish(), body, chunked).await?,
            None => self.parts([&head.finish()]).await?,
        }
        Ok(keep_alive)
    }

    /// A stream that fails, or does not keep to its length, ends the connection, which is how the
    /// client can tell. `prefix` is the head at first, and later a chunk's size.
    async fn body(
        &mut self,
        mut prefix: Vec<u8>,
        mut body: ReplyBody,
        chunked: bool,
    ) -> Result<(), Stall> {
        if body.is_streamed() {
            self.parts([&take(&mut prefix)]).await?;
        }
        while let Some(mut piece) = body.next().await? {
            if self.socket.is_tls() || piece.len() <= MOST_COPIED {
                piece = Piece::Bytes(body.load(piece, self.io, TLS_FILE_STEP).await?);
            }
            let mut end = "".as_bytes();
            if chunked && piece.len() > 0 {
                (prefix, end) = (format!("{:x}\r\n", piece.len()).into(), b"\r\n");
            }
            match piece {
                Piece::Bytes(bytes) => {
                    self.give([&take(&mut prefix), &bytes, end], false).await?;
                    *self.sent += bytes.len() as u64;
                }
                Piece::File(excerpt) => {
                    self.give([&take(&mut prefix)], true).await?;
                    Box::pin(self.file(excerpt)).await?;
                    self.parts([end]).await?;
                }
            }
            self.flush().await?;
            self.socket.yield_turn().await;
        }
        match chunked {
            true => self.parts([b"0\r\n\r\n"]).await,
            false => Ok(()),
        }
    }

    pub(super) async fn parts<const N: usize>(&mut self, parts: [&[u8]; N]) -> Result<(), Stall> {
        self.give(parts, false).await?;
        self.flush().await
    }

    /// Under TLS the last records are left for `flush`, so that their plaintext can be freed first.
    async fn give<const N: usize>(
        &mut self,
        parts: [&[u8]; N],
        precedes_file: bool,
    ) -> Result<(), Stall> {
        let mut parts = &mut parts.map(IoSlice::new)[..];
        while parts.iter().any(|part| !part.is_empty()) {
            let len = self
                .pace
                .send(&self.backlog, pin!(self.socket.send(parts, precedes_file)))
                .await?;
            IoSlice::advance_slices(&mut parts, len);
        }
        Ok(())
    }

    async fn flush(&mut self) -> Result<(), Stall> {
        if self.socket.is_tls() {
            let flush = async { self.socket.send_pending().await.map(|()| 0) };
            self.pace.send(&self.backlog, pin!(flush)).await?;
        }
        Ok(())
    }

    async fn file(&mut self, mut excerpt: Excerpt) -> Result<(), Stall> {
        while !excerpt.is_empty() {
            let send = self.socket.send_file(&mut excerpt);
            let len = self.pace.send(&self.backlog, pin!(send)).await?;
            if len == 0 {
                return Err(Stall::cut_short());
            }
            *self.sent += len as u64;
            self.socket.yield_turn().await;
        }
        Ok(())
    }
}
