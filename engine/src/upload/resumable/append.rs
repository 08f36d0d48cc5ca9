//! Adds a request's body to a resumable upload, on the same tuned paths as any raw body.
//!
//! What has arrived is kept even if the connection breaks, unless it came with a checksum. So the
//! loop is never dropped in mid-step here: it is stopped only while it waits for the client, when
//! the writer has no gap.

use std::convert::Infallible;
use std::pin::pin;

use super::session::{LockedUpload, Session, file_head};
use super::target::claimed_by;
use super::writing::{Report, Writing, taken_over};
use crate::api::Exchange;
use crate::checksum::Hashers;
use crate::form::Decoder;
use crate::io::{Block, PinnedArea, Writer};
use crate::store::Uploads;
use crate::transport::Body;
use crate::upload::read::digest::{Claimed, Subject};
use crate::upload::read::intake::{Checked, Ending, Intake, Taken, Unannounced};
use crate::upload::whole::screen;
use crate::upload::write::stage::WriteStage;
use crate::{Problem, Progress};

/// The most of an upload's start that a type filter looks at.
const SCREENED_BYTES: u64 = 4096;

impl Session<'_> {
    /// Refuses a body for an upload that has all its bytes, unless it is empty. tus-java-client
    /// sends such a one, in chunks, after a file whose size is a multiple of its requests'.
    pub(crate) async fn refuse_bytes(&self, body: &mut Body<'_>) -> Result<(), Problem> {
        let request = self.locked.request;
        let look = async {
            tokio::select! {
                biased;
                found = body.has_payload(request.idle_timeout) => found,
                () = self.locked.lock.wanted() => Err(taken_over()),
            }
        };
        match request
            .context
            .bounded(request.deadline, pin!(look))
            .await?
        {
            true => self.check_growth(self.record.offset.saturating_add(1)),
            false => Ok(()),
        }
    }

    /// Appends the body, which must have the `claimed` digests. Afterwards the record has the new
    /// offset, and has been saved unless the upload awaits its commit.
    pub(crate) async fn append(
        &mut self,
        exchange: &mut Exchange<'_>,
        body: &mut Body<'_>,
        claimed: Claimed,
        report: Report<'_>,
    ) -> Result<(), Problem> {
        let request = self.locked.request;
        let (context, start) = (&request.context, self.record.offset);
        let len = request.content_length().unwrap_or(0);
        self.check_growth(
            start
                .saturating_add(len)
                .max(self.record.length.unwrap_or(0)),
        )?;
        context.check_space(len).await?;

        let unscreened = start < SCREENED_BYTES && !self.record.is_piece();
        let open = move |uploads: &Uploads, id: &_| {
            let file = uploads.open_data(id, start)?;
            Ok((
                file.identity()?,
                file,
                uploads.read_data(id, 0, if unscreened { start as usize } else { 0 })?,
            ))
        };
        let (identity, file, first) = self.locked.on_disk(open).await?;
        self.written = Some(identity);
        let (uploads, id) = (self.locked.uploads, &self.locked.id);
        let area = PinnedArea::new(&uploads.area);
        let writer = Writer::append(&context.io, &area, id.data_name(), file, start);
        let hashers = match start {
            _ if self.record.is_piece() => None,
            0 => {
                let (own, whole) = (request.checksums.iter().copied(), claimed_by(&self.record)?);
                Some(Hashers::new(own.chain(whole.algorithms())))
            }
            _ => uploads.take_hashers(id, start),
        };
        let mut appender = Appender {
            stage: WriteStage::new(&context.io, Some(writer), hashers.unwrap_or_default()),
            start,
            block: Block::default(),
            screen: unscreened
                .then(|| Decoder::single(file_head(&self.record), request.limits.clone(), 0)),
            writing: Writing::begin(report),
            verdict: Verdict::Keep,
            unannounced: None,
            session: self,
            exchange,
        };
        let intake = Intake::new(request, body, claimed);
        if intake.has_digests() {
            appender.verdict = Verdict::Drop;
        }
        let result = appender.read(intake, &first).await;
        appender.conclude(result).await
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
    /// Its checksums are the receipt's, if they have seen every byte so far, and otherwise none.
    stage: WriteStage,
    /// The upload's offset when this request began.
    start: u64,
    /// The one whose bytes have yet to be submitted.
    block: Block,
    /// The type filter, until it has passed the upload.
    screen: Option<Decoder>,
    writing: Writing<'s>,
    verdict: Verdict,
    /// Digests that can be checked only once the bytes are in the file.
    unannounced: Option<Unannounced>,
}

impl Appender<'_, '_, '_> {
    /// `first` is what earlier requests have brought, if the type filter has yet to pass it.
    async fn read(&mut self, mut intake: Intake<'_, '_>, first: &[u8]) -> Result<(), Problem> {
        let request = self.session.locked.request;
        self.screen(first)?;
        intake.body.begin(request.idle_timeout).await;
        while !intake.body.is_done() {
            let mut demand = self.stage.demand(0);
            demand.is_urgent = self.screen.is_some();
            tokio::select! {
                biased;
                problem = self.give_up(), if !intake.body.is_cut_off() => intake.body.cut_off(problem),
                () = intake.body.wait(demand) => {}
            }
            let unseen = self.screen.is_none().then_some(&mut self.stage);
            match intake.take(demand, unseen).await? {
                Taken::Nothing => {
                    self.stage.rest();
                    continue;
                }
                Taken::Spliced(_) => {}
                Taken::Read(block) => self.write(block).await?,
            }

            self.stage.expect(intake.remaining(), 0);
            if !intake.body.is_done() {
                self.stage.submit(&mut std::mem::take(&mut self.block));
                self.stage.make_room().await?;
                self.save_if_due(intake.body).await?;
            }
            for progress in intake.progress(1) {
                self.tell(progress).await?;
            }
        }
        let checked = self.check_trailers(&intake.verify()?);
        self.fail(self.verdict_on_mismatch(), checked)?;
        self.verdict = Verdict::Keep;
        match &self.session.record.draft {
            Some(draft) if draft.is_ending => self.session.end_at(self.end()),
            _ => Ok(()),
        }
    }

    fn check_trailers(&mut self, ending: &Ending) -> Result<(), Problem> {
        let draft = self.session.record.draft.as_mut();
        let is_draft = draft.is_some();
        let is_whole = |subject| is_draft && subject != Subject::Body;
        Claimed::read(ending.trailers.fields())?;
        if let Some(draft) = draft {
            let more = Claimed::to_keep(ending.trailers.fields(), is_whole);
            Claimed::keep_more(&mut draft.digests, more)?;
        }
        let checked = ending.check(|name| !Claimed::subject_of(name).is_some_and(is_whole))?;
        if let Checked::Unannounced(digests) = checked {
            self.unannounced = Some(digests);
        }
        Ok(())
    }

    /// Bytes that have been saved on the way cannot be taken back, and might be the wrong ones.
    fn verdict_on_mismatch(&self) -> Verdict {
        match self.session.record.offset == self.start {
            true => Verdict::Drop,
            false => Verdict::Remove,
        }
    }

    async fn tell(&mut self, progress: Progress) -> Result<(), Problem> {
        let request = self.session.locked.request;
        let hook = self.exchange.hooks.progress(request, progress);
        let answer = request.context.bounded(request.deadline, pin!(hook)).await;
        match answer {
            // If the bytes were kept, the next request would store what the handler has refused.
            Err(problem) if !problem.may_pass_later() => self.fail(Verdict::Remove, Err(problem)),
            other => other,
        }
    }

    fn end(&self) -> u64 {
        self.start + self.stage.size
    }

    async fn write(&mut self, block: Block) -> Result<(), Problem> {
        let fits = self
            .session
            .check_growth(self.end() + block.bytes().len() as u64);
        self.fail(Verdict::Drop, fits)?;
        self.screen(block.bytes())?;
        self.block = block;
        self.stage.write(self.block.bytes(), &self.block).await
    }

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

    async fn save_if_due(&mut self, body: &mut Body<'_>) -> Result<(), Problem> {
        let unsaved = self.end() - self.session.record.offset;
        let is_due = self.verdict == Verdict::Keep && self.writing.is_save_due(unsaved);
        let Some(writer) = self.stage.writer.as_mut().filter(|_| is_due) else {
            return Ok(());
        };
        let how = self.session.locked.uploads.persistence();
        let offset = writer.secure(how).await.map_err(Problem::storage);
        self.session.record.offset = self.fail(Verdict::Drop, offset)?;
        self.session.save().await?;
        self.writing
            .note_save(self.session.record.offset, body)
            .await;
        Ok(())
    }

    async fn conclude(self, mut result: Result<(), Problem>) -> Result<(), Problem> {
        let (end, on_mismatch) = (self.end(), self.verdict_on_mismatch());
        let Self {
            session,
            start,
            unannounced,
            stage,
            mut block,
            mut verdict,
            ..
        } = self;
        let (locked, saved) = (&session.locked, session.record.offset);
        let closing = stage.writer.map(|writer| writer.close(&mut block));
        drop(block);
        if let Some(closing) = closing {
            if verdict != Verdict::Keep {
                closing.abandon().await;
            } else if let Err(error) = closing.finish(locked.uploads.persistence()).await {
                (result, verdict) = (Err(Problem::storage(error)), Verdict::Drop);
            }
        }
        if let (Some(digests), Verdict::Keep) = (unannounced, verdict) {
            let read_back = async {
                let file = locked
                    .on_disk(move |uploads, id| uploads.open_data(id, end))
                    .await?;
                digests
                    .read_back(&locked.request.context.io, file, start..end)
                    .await
            };
            if let Err(problem) = Box::pin(read_back).await {
                (result, verdict) = (Err(problem), on_mismatch);
            }
        }
        let tidied = match verdict {
            Verdict::Remove => locked.remove().await,
            Verdict::Drop => {
                locked
                    .on_disk(move |uploads, id| uploads.open_data(id, saved).map(drop))
                    .await
            }
            Verdict::Keep => {
                session.record.offset = end;
                locked.uploads.keep_hashers(&locked.id, end, stage.hashers);
                if session.awaits_commit() && result.is_ok() {
                    Ok(())
                } else {
                    session.save().await
                }
            }
        };
        result.and(tidied)
    }

    /// Ends when the body should be given up.
    async fn give_up(&mut self) -> Problem {
        let LockedUpload { request, lock, .. } = &self.session.locked;
        let wanted = pin!(async { Err(self.writing.hand_over(lock).await) });
        let Err::<Infallible, _>(problem) = request.context.bounded(request.deadline, wanted).await;
        problem
    }
}
