//! One request and its reply, on a stream of their own.
//!
//! The reply is read while the body is sent, so a refusal ends an upload at once and is reported as
//! what it is, not as the reset that follows. Nothing is ever retried, and however a request ends,
//! the other streams go on.

use std::cell::Cell;
use std::future::poll_fn;
use std::io::ErrorKind;
use std::pin::pin;
use std::rc::Rc;
use std::task::Poll;
use std::time::{Duration, Instant};

use h2::client::ResponseFuture;
use h2::{Reason, SendStream};
use tokio::time::sleep_until;

use super::connection::Slot;
use super::feed::{Data, StreamProgress, feed};
use super::pace::Pace;
use crate::failure::{Failure, SENDING, WAITING};
use crate::wire::request::Body;
use crate::wire::{Exchange, Reply};

pub(super) struct Stream<'a> {
    pub(super) slot: Slot,
    pub(super) pace: Option<&'a Pace>,
    pub(super) batch_bytes: u64,
    pub(super) timeout: Duration,
}

/// Why a body was not sent to its end.
enum Unsent {
    Aborted,
    /// By the server or with the connection. The reply's side may know more.
    CutOff(Failure),
    Unreadable(Failure),
}

impl Stream<'_> {
    pub(super) async fn exchange(
        self,
        head: http::Request<()>,
        body: Body,
        abort_at: Option<u64>,
        keep_bytes: usize,
        sink: impl FnMut(&[u8]),
    ) -> Result<Exchange, Failure> {
        let is_all_head = body.len == 0 && abort_at.is_none();
        let opened = self.slot.requests().send_request(head, is_all_head);
        let (response, mut stream) = opened.map_err(|error| failure(&error, SENDING))?;
        let progress = StreamProgress::new();
        let is_refused = Cell::new(false);
        let mut reply = Reply::default();
        let mut sent = None;
        let mut received = None;
        let mut timed_out = false;
        {
            let mut sending = pin!(self.send(&mut stream, body, abort_at, &progress));
            let mut receiving = pin!(receive(
                response,
                &mut reply,
                keep_bytes,
                sink,
                &is_refused,
                &progress
            ));
            let mut silence = pin!(silence(&progress, self.timeout));
            poll_fn(|cx| {
                if received.is_none()
                    && let Poll::Ready(end) = receiving.as_mut().poll(cx)
                {
                    received = Some(end);
                }
                if sent.is_none()
                    && !is_refused.get()
                    && let Poll::Ready(end) = sending.as_mut().poll(cx)
                {
                    sent = Some(end);
                }
                match (&sent, &received) {
                    (Some(Err(Unsent::Aborted | Unsent::Unreadable(_))), _)
                    | (Some(_), Some(_))
                    | (_, Some(Err(_))) => Poll::Ready(()),
                    (None, Some(_)) if is_refused.get() => Poll::Ready(()),
                    _ => silence.as_mut().poll(cx).map(|()| timed_out = true),
                }
            })
            .await;
        }
        let sent_at = sent.as_ref().and_then(|sent| sent.as_ref().ok());
        if sent_at.is_none() || received.is_none() {
            stream.send_reset(Reason::CANCEL);
        }
        if timed_out {
            // Silence may mean that the whole connection is dead.
            self.slot.retire_connection();
        }
        let stage = if sent_at.is_some() { WAITING } else { SENDING };
        let wait = sent_at.map(Instant::elapsed).unwrap_or_default();
        match (sent, received) {
            _ if is_refused.get() => Ok(Exchange::Replied { reply, wait }),
            (Some(Ok(_)), Some(Ok(()))) => Ok(Exchange::Replied { reply, wait }),
            (Some(Err(Unsent::Unreadable(failure))), _) => Err(failure),
            (_, Some(Err(error))) => Err(failure(&error, stage)),
            (Some(Err(Unsent::Aborted)), _) => Ok(Exchange::Aborted),
            (Some(Err(Unsent::CutOff(fault))), Some(Ok(()))) => Err(Failure::early_success(&fault)),
            _ => Err(Failure::of_io(&ErrorKind::TimedOut.into(), stage)),
        }
    }

    /// Gives the time at which the last byte was written.
    async fn send(
        &self,
        stream: &mut SendStream<Data>,
        mut body: Body,
        abort_at: Option<u64>,
        progress: &Rc<StreamProgress>,
    ) -> Result<Instant, Unsent> {
        let began = Instant::now();
        let end = abort_at.unwrap_or(body.len);
        let mut allowed = if self.pace.is_some() { 0 } else { end };
        let mut sent = 0;
        while sent < end {
            if let Some(pace) = self.pace.filter(|_| sent == allowed) {
                let (bytes, due) = pace.book(end - sent, began);
                allowed += bytes;
                if due > Instant::now() {
                    progress.excuse(due);
                    sleep_until(due.into()).await;
                }
            }
            let most = (allowed - sent).min(self.batch_bytes);
            sent += feed(stream, &mut body, most, progress)
                .map_err(|error| Unsent::Unreadable(Failure::of_io(&error, SENDING)))?;
            if !progress.written().await {
                return Err(Unsent::CutOff(why_cut_off(stream).await));
            }
        }
        match abort_at {
            Some(_) => Err(Unsent::Aborted),
            None => Ok(progress.written_at()),
        }
    }
}

async fn receive(
    response: ResponseFuture,
    reply: &mut Reply,
    keep_bytes: usize,
    mut sink: impl FnMut(&[u8]),
    is_refused: &Cell<bool>,
    progress: &StreamProgress,
) -> Result<(), h2::Error> {
    // h2 passes over interim replies.
    let (head, mut body) = response.await?.into_parts();
    let value = |name| Some(String::from_utf8_lossy(head.headers.get(name)?.as_bytes()));
    reply.status = head.status;
    reply.location = value("location").map(String::from);
    reply.upload_offset = value("upload-offset").and_then(|offset| offset.parse().ok());
    is_refused.set(!head.status.is_success());
    progress.excuse(Instant::now());
    while let Some(bytes) = body.data().await.transpose()? {
        reply.keep(&bytes, keep_bytes);
        sink(&bytes);
        body.flow_control().release_capacity(bytes.len())?;
        progress.excuse(Instant::now());
    }
    Ok(())
}

/// Completes once the server has taken and sent nothing on this stream for `timeout`.
async fn silence(progress: &StreamProgress, timeout: Duration) {
    loop {
        let deadline = progress.silent_since() + timeout;
        if deadline <= Instant::now() {
            return;
        }
        sleep_until(deadline.into()).await;
    }
}

async fn why_cut_off(stream: &mut SendStream<Data>) -> Failure {
    match poll_fn(|cx| Poll::Ready(stream.poll_reset(cx))).await {
        Poll::Ready(Ok(reason)) => reset(reason, SENDING),
        Poll::Ready(Err(error)) => failure(&error, SENDING),
        Poll::Pending => Failure::of_io(&ErrorKind::UnexpectedEof.into(), SENDING),
    }
}

fn reset(reason: Reason, stage: &str) -> Failure {
    Failure::new(
        format!("stream reset while {stage}"),
        &format!("{reason:?}"),
    )
}

fn failure(error: &h2::Error, stage: &str) -> Failure {
    if let Some(error) = error.get_io() {
        return Failure::of_io(error, stage);
    }
    match error.reason() {
        Some(reason) if error.is_remote() && error.is_go_away() => {
            Failure::new("turned away by GOAWAY", &format!("{reason:?}"))
        }
        Some(reason) if error.is_remote() => reset(reason, stage),
        Some(_) => Failure::malformed(error),
        None => Failure::new(format!("error while {stage}"), &error.to_string()),
    }
}
