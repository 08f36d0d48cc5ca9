//! Writes a reply in HTTP/1's framing, as fast as the client takes it.

use std::io::IoSlice;
use std::pin::pin;
use std::sync::Arc;

use crate::api::{Content, Piece, Reply, date_now};
use crate::http::{Head, ReplyHead};
use crate::io::{Backlog, File, Io, Socket};
use crate::transport::measured::Measured;
use crate::transport::pace::{Pace, Stall};

/// How a reply is framed, which depends on the request.
#[derive(Clone, Copy)]
pub(crate) struct ReplyFraming {
    head_only: bool,
    http_10: bool,
    pub(super) keep_alive: bool,
}

impl ReplyFraming {
    /// For a connection on which no request could be read.
    pub(crate) const CLOSING: Self = Self {
        head_only: false,
        http_10: false,
        keep_alive: false,
    };

    /// `may_go_on` says whether the server would take another request on the connection.
    pub(crate) fn new(head: &Head, may_go_on: bool) -> Self {
        Self {
            head_only: head.method() == "HEAD",
            http_10: head.is_http_10,
            keep_alive: head.keep_alive && may_go_on,
        }
    }
}

pub(super) struct Sender<'a> {
    socket: &'a mut Socket,
    backlog: Backlog,
    io: &'a Io,
    pace: Pace,
    sent: &'a mut u64,
}

impl<'a> Sender<'a> {
    /// The bytes of a reply's body are added to `sent` as they go.
    pub(super) fn new(socket: &'a mut Socket, io: &'a Io, pace: Pace, sent: &'a mut u64) -> Self {
        Self {
            backlog: socket.backlog(),
            socket,
            io,
            pace,
            sent,
        }
    }

    /// Returns whether the connection can take another request.
    pub(super) async fn reply(
        &mut self,
        reply: Reply,
        framing: ReplyFraming,
    ) -> Result<bool, Stall> {
        let Reply {
            status,
            headers,
            content,
            ..
        } = reply;
        let has_body = !matches!(status, 204 | 304);
        let chunked = has_body && content.len().is_none() && !framing.http_10;
        let keep_alive = framing.keep_alive && (!has_body || chunked || content.len().is_some());
        let mut head = ReplyHead::new(status);
        head.header("Date", date_now());
        headers
            .iter()
            .for_each(|(name, value)| head.header(name, value));
        match content.len() {
            Some(len) if has_body => head.header("Content-Length", len),
            None if chunked => head.header("Transfer-Encoding", "chunked"),
            _ => {}
        }
        match (keep_alive, framing.http_10) {
            (false, _) => head.header("Connection", "close"),
            (true, true) => head.header("Connection", "keep-alive"),
            (true, false) => {}
        }
        let head = head.finish();
        match content {
            _ if framing.head_only || !has_body => self.parts(&mut [IoSlice::new(&head)]).await?,
            Content::Bytes(bytes) => {
                self.parts(&mut [IoSlice::new(&head), IoSlice::new(&bytes)])
                    .await?;
                *self.sent += bytes.len() as u64;
            }
            Content::File(file, range) => {
                Box::pin(self.file(&head, &Arc::new(file), range)).await?
            }
            Content::Stream(stream, len) => {
                Box::pin(self.stream(&head, Measured::new(stream, len), chunked)).await?
            }
        }
        Ok(keep_alive)
    }

    pub(super) async fn parts(&mut self, mut parts: &mut [IoSlice<'_>]) -> Result<(), Stall> {
        while parts.iter().any(|part| !part.is_empty()) {
            let len = self
                .pace
                .send(&self.backlog, pin!(self.socket.send(parts)))
                .await?;
            IoSlice::advance_slices(&mut parts, len);
        }
        self.flush().await
    }

    async fn flush(&mut self) -> Result<(), Stall> {
        if self.socket.is_tls() {
            let flush = async { self.socket.send_pending().await.map(|()| 0) };
            self.pace.send(&self.backlog, pin!(flush)).await?;
        }
        Ok(())
    }

    async fn file(
        &mut self,
        head: &[u8],
        file: &Arc<File>,
        mut range: std::ops::Range<u64>,
    ) -> Result<(), Stall> {
        self.parts(&mut [IoSlice::new(head)]).await?;
        while !range.is_empty() {
            let send = self
                .socket
                .send_file(file, range.start, range.end - range.start);
            let len = self.pace.send(&self.backlog, pin!(send)).await?;
            if len == 0 {
                return Err(Stall::cut_short());
            }
            range.start += len as u64;
            *self.sent += len as u64;
        }
        self.flush().await
    }

    /// A stream that fails, or does not keep to its length, ends the connection, which is how the
    /// client can tell.
    async fn stream(
        &mut self,
        head: &[u8],
        mut stream: Measured,
        chunked: bool,
    ) -> Result<(), Stall> {
        self.parts(&mut [IoSlice::new(head)]).await?;
        while let Some(piece) = stream.next().await? {
            let (size, end) = if chunked && piece.len() > 0 {
                (format!("{:x}\r\n", piece.len()), "\r\n")
            } else {
                (String::new(), "")
            };
            match piece {
                Piece::Bytes(bytes) => {
                    self.parts(&mut [size.as_bytes(), &bytes, end.as_bytes()].map(IoSlice::new))
                        .await?;
                    *self.sent += bytes.len() as u64;
                }
                Piece::File(file, range) => {
                    self.file(size.as_bytes(), &file, range).await?;
                    self.parts(&mut [IoSlice::new(end.as_bytes())]).await?;
                }
            }
            self.io.yield_turn().await;
        }
        match chunked {
            true => self.parts(&mut [IoSlice::new(b"0\r\n\r\n")]).await,
            false => Ok(()),
        }
    }
}
