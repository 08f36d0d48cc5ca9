//! An upload from its head to its commit.
//!
//! The body is pulled through the decoder. Fields are collected, and each file is staged while it
//! arrives and synced while the next one does. Only when all of it is on disk is the request
//! committed, so a failure at any point before that leaves nothing but staged files to remove.
//! If the upload is resumable, its keeper gets them first.

use std::mem::take;
use std::pin::pin;
use std::time::Instant;

use super::admission::{Admitted, admit};
use super::keeper::Keeper;
use super::read::intake::{Checked, Intake, Taken, check_space_left};
use super::write::parts::{Parts, Shape};
use super::write::stage::WriteStage;
use crate::Problem;
use crate::api::{Exchange, Outcome, Target};
use crate::form::Decoder;
use crate::inflate::Inflater;
use crate::io::Block;
use crate::serve::Publication;
use crate::store::Turn;
use crate::transport::{Body, Charge, Demand};

pub(crate) async fn receive(
    exchange: &mut Exchange<'_>,
    body: &mut Body<'_>,
    target: Target,
    keeper: Option<&mut dyn Keeper>,
) -> Result<Outcome, Problem> {
    let request = exchange.request;
    let context = &request.context;
    let publication = match (&target, &context.shared.store) {
        (Target::Exact(path, _), Some(_)) => context.shared.live.publish(path),
        _ => None,
    };
    body.require_length(&request.head)?;
    let Admitted {
        target,
        decoder,
        shape,
        form_check,
        inflater,
        content_encoding,
        claimed,
        file_claim,
    } = admit(request, target).await?;
    let meta = request.checked(&request.meta)?;
    let mut parts = Parts::new(exchange, target, shape);
    parts.form_check = form_check;
    parts.content_encoding = content_encoding;
    parts.file_claim = file_claim;
    let mut upload = Upload {
        inflater,
        decoder,
        parts,
        turn: None,
        keeper,
        publication: publication.as_ref(),
        charge: Charge::new(&context.transport),
    };

    let read = context
        .bounded(
            request.deadline,
            pin!(upload.read(Intake::new(request, body, claimed))),
        )
        .await;
    let Upload {
        mut parts,
        turn,
        mut keeper,
        charge: _charge,
        ..
    } = upload;
    let ended = Instant::now();
    let mut written = match (read, parts.wait_for_files().await) {
        (Ok(trailers), Ok(())) => parts.take_trailers(trailers).await,
        (Err(problem), _) | (_, Err(problem)) => Err(problem),
    };
    if written.is_ok() {
        written = check_space_left(request, body).await;
    }
    if let (Ok(()), Some(keeper)) = (&written, &mut keeper) {
        parts.set_noted();
        written = keeper.prepare_commit(body.received()).await;
    }
    let committed = match written {
        Ok(()) => parts.commit(meta, turn, ended).await,
        Err(problem) => {
            drop(turn);
            Err(parts.explain(problem))
        }
    };
    if let (Err(problem), Some(keeper)) = (&committed, keeper) {
        keeper.keep(Box::pin(parts.salvage()).await, problem).await;
    }
    parts.clear().await;
    let committed = committed?;
    if let Some(publication) = publication.filter(|_| !committed.receipt.files.is_empty()) {
        publication.note_stored();
    }
    Ok(Outcome::committed(committed))
}

/// The stages that a body's bytes pass, in order.
struct Upload<'e, 'r, 'k> {
    inflater: Option<Inflater>,
    decoder: Decoder,
    parts: Parts<'e, 'r>,
    turn: Option<Turn>,
    keeper: Option<&'k mut dyn Keeper>,
    /// Where viewers may follow it.
    publication: Option<&'e Publication>,
    charge: Charge,
}

impl Upload<'_, '_, '_> {
    /// Gives what the trailers say of the file, where that is the body just as it was sent.
    async fn read(&mut self, mut intake: Intake<'_, '_>) -> Result<Option<Checked>, Problem> {
        let request = self.parts.exchange.request;
        // The last block is kept until its files have ended, so that their writes can be linked to syncs.
        let mut block = Block::default();
        // A raw body's file can begin, and be refused, before its first byte is asked for.
        self.parts.decode(&mut self.decoder, &[], &block).await?;
        if let Some(keeper) = &mut self.keeper {
            keeper.begin(intake.body).await?;
        }
        intake.body.begin(request.idle_timeout).await;
        self.keep_turn(intake.body);
        while !intake.body.is_done() {
            let demand = self.wait(intake.body).await;
            self.keep_turn(intake.body);

            let is_verbatim = self.parts.shape == Shape::Raw
                && self.inflater.is_none()
                && self.parts.form_check.is_none()
                && self.decoder.held() == 0
                && self.publication.is_none();
            let taken = intake
                .take(demand, self.parts.stage().filter(|_| is_verbatim))
                .await?;
            self.keep_turn(intake.body);
            match taken {
                Taken::Nothing => {
                    self.parts.stage().into_iter().for_each(WriteStage::rest);
                    continue;
                }
                Taken::Spliced(len) => self.decoder.pass(len as u64)?,
                Taken::Read(read) => {
                    block = read;
                    self.decode(&block).await?
                }
            }
            self.charge.set(self.memory())?;

            if let Some(stage) = self.parts.stage() {
                stage.expect(
                    intake.remaining(),
                    self.decoder.held() as i64 - self.decoder.trailer_len() as i64,
                );
            }
            if !intake.body.is_done() {
                self.parts.submit(take(&mut block)).await?;
                if let Some(keeper) = &mut self.keeper
                    && keeper.is_save_due(intake.body.received())?
                    && let Some(file) = Box::pin(self.parts.staged_so_far()).await?
                {
                    keeper.save(file, intake.body).await?;
                }
            }
            for progress in intake.progress(self.decoder.part_number()) {
                self.parts
                    .exchange
                    .hooks
                    .progress(request, progress)
                    .await?;
            }
        }
        let trailers = intake.verify()?.check(|_| true)?;
        let is_file = self.parts.shape == Shape::Raw && self.inflater.is_none();
        if let (Checked::Unannounced(digests), false) = (&trailers, is_file) {
            digests.refuse()?;
        }
        self.inflater.as_ref().map_or(Ok(()), Inflater::finish)?;
        self.decoder.finish();
        self.parts.decode(&mut self.decoder, &[], &block).await?;
        self.parts.check_has_file()?;
        self.parts.submit(block).await?;
        self.parts.exchange.hooks.body_end(request).await?;
        Ok(is_file.then_some(trailers))
    }

    /// Waits until a read is due, and says what it should be like. A first viewer hurries it.
    async fn wait(&mut self, body: &mut Body<'_>) -> Demand {
        loop {
            let watched = self.publication.filter(|live| live.broadcast.is_wanted());
            if let Some(publication) = watched {
                self.parts.share(publication);
            }
            let (held, stage) = (self.decoder.held(), self.parts.stage());
            let demand = stage.map_or(Demand::NO_FILE, |stage| stage.demand(held));
            let first_viewer = async {
                match self.publication.filter(|_| watched.is_none()) {
                    Some(publication) => publication.broadcast.first_viewer().await,
                    None => std::future::pending().await,
                }
            };
            let hand_over = async {
                match &mut self.keeper {
                    Some(keeper) => keeper.hand_over().await,
                    None => std::future::pending().await,
                }
            };
            tokio::select! {
                biased;
                problem = hand_over, if !body.is_cut_off() => body.cut_off(problem),
                () = first_viewer => {}
                () = body.wait(demand) => return demand,
            }
        }
    }

    async fn decode(&mut self, block: &Block) -> Result<(), Problem> {
        let mut bytes = block.bytes();
        if self.inflater.is_none() {
            return self.parts.decode(&mut self.decoder, bytes, block).await;
        }
        while let Some(inflater) = &mut self.inflater
            && let Some(inflated) = inflater.next(&mut bytes)?
        {
            self.parts
                .decode(&mut self.decoder, inflated, block)
                .await?;
            // Nothing that was inflated lies in the block, so files that have ended need not wait for it.
            self.parts.submit(Block::default()).await?;
            self.charge.set(self.memory())?;
            self.parts.exchange.request.context.io.yield_turn().await;
        }
        Ok(())
    }

    fn memory(&self) -> usize {
        let inflater = self.inflater.as_ref().map_or(0, |_| Inflater::MEMORY);
        inflater + self.parts.memory() + self.decoder.memory()
    }

    /// Takes a place in the order of changes to the request's path, as early as its end is known.
    fn keep_turn(&mut self, body: &mut Body<'_>) {
        let request = self.parts.exchange.request;
        let Target::Exact(path, _) = &self.parts.target else {
            return;
        };
        if !body.has_arrived() {
            self.turn = None;
            if request.is_awaited() && body.is_drained() {
                request.release_later();
            }
        } else if self.turn.is_none() {
            self.turn = request.queue_for(path, body.arrived_at());
        }
    }
}
