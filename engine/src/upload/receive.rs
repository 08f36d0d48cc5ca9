//! An upload from its head to its commit, in any protocol.
//!
//! Fields are collected, and each file is staged while it arrives and synced while the next one
//! does. The request is committed only when all of it is on disk, so a failure before that leaves
//! nothing but staged files to remove. A resumable upload saves its bytes first.

use std::future::pending;
use std::mem::take;
use std::pin::{Pin, pin};
use std::time::Instant;

use super::admission::{Brings, Upload, admit};
use super::commit::commit_parts;
use super::read::decoder::Checked;
use super::read::intake::Taken;
use super::resumable::saving::Saving;
use super::write::parts::Shape;
use super::write::replay::replay;
use crate::Problem;
use crate::api::Exchange;
use crate::io::Block;
use crate::store::Committed;
use crate::transport::{Body, Demand};

/// Takes what a request brings. `None` means that it has left a resumable upload unfinished.
pub(crate) async fn receive(
    exchange: &mut Exchange<'_>,
    body: &mut Body<'_>,
    brings: Brings<'_, '_>,
) -> Result<Option<Committed>, Problem> {
    let mut upload = admit(exchange, body, brings).await?;
    let result = upload.run().await;
    upload.clean_up(result).await
}

impl Upload<'_, '_, '_, '_> {
    async fn run(&mut self) -> Result<Option<Committed>, Problem> {
        self.begin().await?;

        let mut interruption = pin!(self.interruption());
        while !self.intake.is_done() {
            let demand = self.wait(interruption.as_mut()).await;
            match self.read(demand).await? {
                Taken::Nothing => {
                    self.parts.files.rest();
                    continue;
                }
                Taken::Spliced(len) => self.parser.pass(len as u64)?,
                Taken::Read(block) => self.decode(block).await?,
            }
            self.write().await?;
            self.report_progress().await?;
        }

        let ended = self.note_end();
        self.check().await?;
        if let Some(saving) = &mut self.saving
            && !saving.has_all(self.intake.body.received())?
        {
            Box::pin(saving.save_all(&mut self.parts.files)).await?;
            return Ok(None);
        }
        self.complete_files().await?;
        self.commit(ended).await.map(Some)
    }

    /// Does all that can refuse the upload before its client is asked for the body.
    async fn begin(&mut self) -> Result<(), Problem> {
        if let Some(saving) = &mut self.saving {
            saving.expect(self.intake.body.total());
        }
        if let (Shape::Continued, Some(saving)) = (self.parts.shape, &mut self.saving) {
            self.parts.screen = Box::pin(saving.open(&mut self.parts.files)).await?;
        }
        // A raw body's file begins before its first byte.
        self.parts.parse(&mut self.parser, &[], &self.block).await?;
        if let Some(saving) = &mut self.saving {
            saving.announce(self.intake.body).await?;
        }
        if self.parts.exchange.place.is_some() {
            self.intake.body.time_end();
        }
        self.intake.begin().await;
        Ok(())
    }

    /// Ends at the request's deadline, at the server's stop, or when another request takes over.
    fn interruption(&self) -> impl Future<Output = Problem> + use<> {
        let request = self.parts.exchange.request;
        let deadline = request.context.interruption(request.deadline);
        let take_over = self.saving.as_ref().map(Saving::take_over);
        async {
            tokio::select! {
                biased;
                problem = deadline => problem,
                problem = if_any(take_over) => problem,
            }
        }
    }

    /// Waits until a read is due, and says what it should be like. An `interruption` cuts the body
    /// off after the bytes that have reached this host, so that a resumable upload keeps those.
    async fn wait(&mut self, mut interruption: Pin<&mut impl Future<Output = Problem>>) -> Demand {
        let body = &mut *self.intake.body;
        loop {
            let demand = self.parts.demand(self.parser.held());
            tokio::select! {
                biased;
                problem = &mut interruption, if !body.is_cut_off() => body.cut_off(problem),
                () = if_any(self.parts.files.demand_changes()) => {}
                () = body.wait(demand) => return demand,
            }
        }
    }

    /// Takes what the wait has brought. Bytes that nothing needs to see may be spliced.
    async fn read(&mut self, demand: Demand) -> Result<Taken, Problem> {
        let is_unseen = !self.decoder.needs_bytes() && self.parser.held() == 0;
        let stage = self.parts.unseen_stage().filter(|_| is_unseen);
        let taken = self.intake.take(demand, stage).await?;
        if let Some(saving) = &self.saving {
            saving.check_growth(self.intake.body.received())?;
        }
        Ok(taken)
    }

    /// Takes a block's bytes through the decoder and the parser to the hooks and destinations.
    async fn decode(&mut self, block: Block) -> Result<(), Problem> {
        self.block = block;
        let mut input = self.block.bytes();
        self.decoder.hash(input);
        while let Some(bytes) = self.decoder.next(&mut input)? {
            self.parts
                .parse(&mut self.parser, bytes, &self.block)
                .await?;
            if self.decoder.copies() {
                // No decoded byte lies in the block, so files that have ended need not wait for it.
                self.parts.files.submit(Block::default()).await?;
                self.parts
                    .charge(self.decoder.memory() + self.parser.memory())?;
                self.parts.exchange.request.context.io.yield_turn().await;
            }
        }
        Ok(())
    }

    /// Sends the block's bytes to the disk, and saves a resumable upload's progress when that is
    /// due. The last block waits for `check`, so that its writes can be linked to syncs.
    async fn write(&mut self) -> Result<(), Problem> {
        self.parts
            .charge(self.decoder.memory() + self.parser.memory())?;
        let files = &mut self.parts.files;
        if let Some(remaining) = self.intake.remaining() {
            let most = remaining.saturating_add(self.parser.held() as u64);
            files.expect_at_most(most.saturating_sub(self.parser.trailer_len() as u64));
        }
        if self.intake.is_done() {
            return Ok(());
        }
        files.submit(take(&mut self.block)).await?;
        match &mut self.saving {
            Some(saving) if saving.is_due(files, &self.decoder) => {
                Box::pin(saving.save_progress(files, self.intake.body)).await
            }
            _ => Ok(()),
        }
    }

    async fn report_progress(&mut self) -> Result<(), Problem> {
        let request = self.parts.exchange.request;
        for progress in self.intake.progress(self.parser.part_number()) {
            let hook = self.parts.exchange.hooks.progress(request, progress);
            let verdict = request.bounded(hook).await;
            if let Some(saving) = &mut self.saving {
                saving.has_failed_hook = verdict.is_err();
            }
            verdict?;
        }
        Ok(())
    }

    /// Says that the body has been read, and gives the time.
    fn note_end(&mut self) -> Instant {
        if let Some(place) = &mut self.parts.exchange.place {
            place.end(self.intake.body.ended_at());
        }
        Instant::now()
    }

    /// Ends the last file, and holds the body to its digests.
    async fn check(&mut self) -> Result<(), Problem> {
        let mut trailers = self.intake.take_trailers();
        if let Some(saving) = &mut self.saving {
            saving.keep_digests_of_file(&mut trailers)?;
        }
        let checked = self.decoder.finish(&trailers)?;
        self.parser.finish();
        self.parts.parse(&mut self.parser, &[], &self.block).await?;
        self.parts.files.submit(take(&mut self.block)).await?;

        let is_file = self.parts.shape != Shape::Form && !self.decoder.copies();
        let sums = match checked {
            Checked::Matched(sums) => sums,
            Checked::Unannounced(digests) => {
                let len = self.intake.body.received();
                let file = self.parts.files.written().await?.filter(|_| is_file);
                Box::pin(
                    self.decoder
                        .read_back(self.parts.exchange.request, digests, file, len),
                )
                .await?
            }
        };
        self.parts.end_body(is_file.then_some(sums)).await
    }

    /// Waits until all files lie whole in staging, and the hooks have seen them.
    async fn complete_files(&mut self) -> Result<(), Problem> {
        self.parts.files.wait().await?;
        if let Some(saving) = &self.saving {
            Box::pin(saving.trim()).await?;
        }
        if let (Shape::Continued, Some(saving)) = (self.parts.shape, &mut self.saving) {
            let (record, hashers) = saving.stage_whole(&mut self.parts.files).await?;
            Box::pin(replay(&mut self.parts, record, hashers)).await?;
        }
        self.intake.check_space_left().await
    }

    async fn commit(&mut self, ended: Instant) -> Result<Committed, Problem> {
        let finishing = self.saving.as_mut().map(Saving::finishing);
        let committed = commit_parts(&mut self.parts, finishing, ended).await?;
        if let Some(saving) = &mut self.saving {
            Box::pin(saving.note_stored(&committed.receipt)).await;
        }
        Ok(committed)
    }

    /// Removes what is still staged, once a resumable upload has kept what it may.
    async fn clean_up(
        mut self,
        result: Result<Option<Committed>, Problem>,
    ) -> Result<Option<Committed>, Problem> {
        let block = take(&mut self.block);
        match (&result, &mut self.saving) {
            (Err(problem), Some(saving)) => {
                Box::pin(saving.keep_after_failure(
                    problem,
                    &mut self.parts.files,
                    block,
                    &self.decoder,
                ))
                .await
            }
            _ => drop(block),
        }
        self.parts.files.clear().await;
        result.map_err(|problem| self.parts.explain(problem))
    }
}

/// Never ends if there is no `future`.
async fn if_any<T>(future: Option<impl Future<Output = T>>) -> T {
    match future {
        Some(future) => future.await,
        None => pending().await,
    }
}
