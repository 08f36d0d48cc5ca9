//! Adds a request's body to a resumable upload, on the same tuned paths as any raw body.
//!
//! What has arrived is kept even if the connection breaks, unless it came with a checksum. So the
//! pump is never dropped in mid-step here: it is stopped only while it waits for the client, when
//! the writer has no gap.

use std::cell::Cell;
use std::pin::pin;
use std::rc::Rc;
use std::time::Duration;

use tokio::time::{Instant, sleep_until};

use super::session::{Session, may_pass_later};
use crate::checksum::Hashers;
use crate::form::Decoder;
use crate::ingest::{Claimed, Exchange, screen};
use crate::io::{Block, Writer};
use crate::problem::Kind;
use crate::store::Uploads;
use crate::transport::{Body, Consumer};
use crate::{Problem, Progress, Request};

/// How long a writer goes on once another request wants the upload. Bytes that arrived before its
/// connection broke are read in that time.
const HAND_OVER_TIME: Duration = Duration::from_millis(200);
/// A long body's progress is saved when both this much time and this many bytes have passed, so
/// that a crash costs little of it.
const SAVE_INTERVAL: Duration = Duration::from_secs(2);
const SAVE_BYTES: u64 = 4 << 20;
/// The most of an upload's start that a type filter looks at.
const SCREENED_BYTES: u64 = 4096;

/// Refuses an upload of `len` bytes that the request's limits do not allow. However many requests
/// bring it, it counts as one.
pub(super) fn check_size(request: &Request, len: u64) -> Result<(), Problem> {
    request.limits.check_file_size(len)?;
    Ok(request.limits.check_request_size(len)?)
}

impl Session<'_> {
    /// Refuses to let the upload grow to `len` bytes.
    pub(super) fn check_growth(&self, len: u64) -> Result<(), Problem> {
        match self.record.length {
            Some(length) if len > length => Err(Problem::of(
                Kind::LengthExceeded,
                format!("the body goes beyond the upload's length of {length} bytes"),
            )),
            _ => check_size(self.locked.request, len),
        }
    }

    /// Appends the body, which must have the `claimed` digests. Afterwards the record has the new
    /// offset, and has been saved unless the upload awaits its commit.
    pub(super) async fn append(
        &mut self,
        exchange: &mut Exchange<'_>,
        body: &mut Body<'_>,
        claimed: Claimed,
    ) -> Result<(), Problem> {
        let request = self.locked.request;
        let (context, start) = (&request.context, self.record.offset);
        let len = request.content_length().unwrap_or(0);
        self.check_growth(
            start
                .saturating_add(len)
                .max(self.record.length.unwrap_or(0)),
        )?;
        context.check_space(len)?;

        let unscreened = start < SCREENED_BYTES && !self.record.is_piece();
        let open = move |uploads: &Uploads, id: &_| {
            Ok((
                uploads.open_data(id, start)?,
                uploads.read_data(id, 0, if unscreened { start as usize } else { 0 })?,
            ))
        };
        let (file, first) = self.locked.on_disk(open).await?;
        let (uploads, id) = (self.locked.uploads, &self.locked.id);
        let geometry = context
            .shared
            .store
            .as_ref()
            .map(|store| store.geometry)
            .unwrap_or_default();
        let mut appender = Appender {
            writer: Writer::new(
                &context.io,
                &uploads.dir,
                id.data_name(),
                file,
                geometry,
                start,
            ),
            screen: unscreened.then(|| Decoder::single(self.head(), request.limits.clone(), 0)),
            whole: match start {
                _ if self.record.is_piece() => None,
                0 => Some(Hashers::new(request.checksums.iter().copied())),
                _ => uploads.take_hashers(id, start),
            },
            chunk: Hashers::new(claimed.algorithms()),
            saved_at: Instant::now(),
            wanted_since: Cell::new(None),
            verdict: Verdict::Keep,
            session: self,
            exchange,
        };
        let mut result = appender.screen(&first);
        if result.is_ok() {
            result = body.pump(request.idle_timeout, &mut appender).await;
        }
        appender.conclude(result, &claimed).await
    }
}

/// What becomes of the bytes if the request fails.
#[derive(Clone, Copy, PartialEq, Eq)]
enum Verdict {
    Keep,
    /// Those since the last save are dropped.
    Drop,
    /// The whole upload is refused.
    Remove,
}

struct Appender<'s, 'r, 'x> {
    session: &'s mut Session<'r>,
    exchange: &'s mut Exchange<'x>,
    writer: Writer,
    /// The type filter, until it has passed the upload.
    screen: Option<Decoder>,
    /// The receipt's checksums, if they have seen every byte so far.
    whole: Option<Hashers>,
    /// The client's checksums of this body.
    chunk: Hashers,
    saved_at: Instant,
    wanted_since: Cell<Option<Instant>>,
    verdict: Verdict,
}

impl Appender<'_, '_, '_> {
    fn screen(&mut self, bytes: &[u8]) -> Result<(), Problem> {
        let Some(decoder) = &mut self.screen else {
            return Ok(());
        };
        match screen(decoder, bytes) {
            Ok(true) => self.screen = None,
            Ok(false) => {}
            Err(problem) => return self.fail(Verdict::Remove, Err(problem)),
        }
        Ok(())
    }

    fn fail<T>(&mut self, verdict: Verdict, result: Result<T, Problem>) -> Result<T, Problem> {
        result.inspect_err(|_| self.verdict = verdict)
    }

    async fn save_progress(&mut self) -> Result<(), Problem> {
        let sync = self.session.locked.request.context.syncs();
        let offset = self.writer.secure(sync).await.map_err(Problem::storage);
        self.session.record.offset = self.fail(Verdict::Drop, offset)?;
        self.saved_at = Instant::now();
        self.session.save().await
    }

    async fn conclude(
        self,
        mut result: Result<(), Problem>,
        claimed: &Claimed,
    ) -> Result<(), Problem> {
        let Self {
            session,
            writer,
            whole,
            chunk,
            mut verdict,
            ..
        } = self;
        if !chunk.is_empty() {
            result = result.and_then(|()| claimed.verify(&chunk.finish()));
            if result.is_err() && verdict == Verdict::Keep {
                verdict = Verdict::Drop;
            }
        }
        let (end, saved) = (writer.len(), session.record.offset);
        if verdict != Verdict::Keep {
            writer.abandon().await;
        } else if let Err(error) = writer.finish(session.locked.request.context.syncs()).await {
            (result, verdict) = (Err(Problem::storage(error)), Verdict::Drop);
        }
        let tidied = match verdict {
            Verdict::Remove => session.locked.remove().await,
            Verdict::Drop => {
                session
                    .locked
                    .on_disk(move |uploads, id| uploads.open_data(id, saved).map(drop))
                    .await
            }
            Verdict::Keep => {
                session.record.offset = end;
                if let Some(hashers) = whole {
                    session
                        .locked
                        .uploads
                        .keep_hashers(&session.locked.id, end, hashers);
                }
                if session.awaits_commit() && result.is_ok() {
                    Ok(())
                } else {
                    session.save().await
                }
            }
        };
        result.and(tidied)
    }

    async fn hand_over(&self) -> Problem {
        let request = self.session.locked.request;
        let wanted = async {
            if self.wanted_since.get().is_none() {
                self.session.locked.lock.wanted().await;
            }
            let since = self.wanted_since.get().unwrap_or_else(Instant::now);
            self.wanted_since.set(Some(since));
            // A timer that is due fires only when the worker next waits, and a fast body might outrun it.
            if since.elapsed() < HAND_OVER_TIME {
                sleep_until(since + HAND_OVER_TIME).await;
            }
            Err(Problem::of(
                Kind::UploadTakenOver,
                "another request has taken over this upload; ask for its offset",
            ))
        };
        let Err::<std::convert::Infallible, _>(problem) = request
            .context
            .bounded(request.deadline, pin!(wanted))
            .await;
        problem
    }
}

impl Consumer for Appender<'_, '_, '_> {
    async fn take(&mut self, bytes: &[u8], block: Option<&Rc<Block>>) -> Result<(), Problem> {
        let fits = self
            .session
            .check_growth(self.writer.len() + bytes.len() as u64);
        self.fail(Verdict::Drop, fits)?;
        self.screen(bytes)?;
        self.chunk.update(bytes);
        if let Some(whole) = &mut self.whole {
            whole.update(bytes);
        }
        let pushed = self
            .writer
            .push(bytes, block)
            .await
            .map_err(Problem::storage);
        self.fail(Verdict::Drop, pushed)
    }

    async fn pause(&mut self, progress: Progress, complete: bool) -> Result<(), Problem> {
        let request = self.session.locked.request;
        if let Some(total) = progress.total {
            self.writer.expect_at_most(total - progress.bytes);
        }
        if !complete {
            let flushed = self.writer.flush().await.map_err(Problem::storage);
            self.fail(Verdict::Drop, flushed)?;
            let unsaved = self.writer.len() - self.session.record.offset;
            if self.chunk.is_empty()
                && unsaved >= SAVE_BYTES
                && self.saved_at.elapsed() >= SAVE_INTERVAL
            {
                self.save_progress().await?;
            }
        }
        let hook = self.exchange.hooks.progress(
            request,
            Progress {
                part: 1,
                ..progress
            },
        );
        let answer = request.context.bounded(request.deadline, pin!(hook)).await;
        match answer {
            // If the bytes were kept, the next request would store what the handler has refused.
            Err(problem) if !may_pass_later(&problem) => self.fail(Verdict::Remove, Err(problem)),
            other => other,
        }
    }

    fn check_space(&self) -> Result<(), Problem> {
        self.session.locked.request.context.check_space(0)
    }

    fn placement(&mut self) -> Option<usize> {
        Some(self.writer.placement(0))
    }

    fn splice_target(&mut self) -> Option<&mut Writer> {
        let unseen = self.screen.is_none()
            && self.chunk.is_empty()
            && self.whole.as_ref().is_none_or(Hashers::is_empty);
        (unseen && self.session.locked.request.prefers_splice()).then_some(&mut self.writer)
    }

    fn interrupted(&self) -> impl Future<Output = Problem> {
        self.hand_over()
    }
}
