//! An upload from its head to its commit.
//!
//! The body is pumped through the decoder. Fields are collected, and each file is staged while it
//! arrives and synced while the next one does. Only when all of it is on disk is the request
//! committed, so a failure at any point before that leaves nothing but staged files to remove.

use std::mem::take;
use std::pin::pin;
use std::rc::Rc;
use std::time::Instant;

use super::action::Target;
use super::admission::{Admitted, admit, forbids_replacing};
use super::digest::Claimed;
use super::inflate::Inflater;
use super::parts::{Parts, Shape};
use super::{Exchange, Outcome, Progress};
use crate::checksum::Hashers;
use crate::form::Decoder;
use crate::io::{Block, Writer};
use crate::problem::Kind;
use crate::store::{EventKind, Rule, Staging, Turn};
use crate::transport::Consumer;
use crate::transport::{Body, Charge};
use crate::{Problem, Receipt, StorePath, StoredFile};

pub(crate) async fn receive(
    exchange: &mut Exchange<'_>,
    body: &mut Body<'_>,
    target: Target,
) -> Result<Outcome, Problem> {
    let request = exchange.request;
    let Admitted {
        target,
        decoder,
        is_form,
        inflater,
        content_encoding,
        mut claimed,
    } = admit(request, target)?;
    let meta = request.checked(&request.meta)?;
    let context = &request.context;
    let mut parts = Parts::new(
        exchange,
        target,
        if is_form { Shape::Form } else { Shape::Raw },
    );
    parts.content_encoding = content_encoding;
    // Where the body is the file, one pass serves the client's digest and the receipt.
    if !is_form && inflater.is_none() {
        parts.file_claim = take(&mut claimed);
    }
    let hashers = Hashers::new(claimed.algorithms());
    let mut upload = Upload {
        hashers,
        inflater,
        decoder,
        parts,
        turn: None,
        charge: Charge::new(&context.transport),
    };

    let read = context
        .bounded(request.deadline, pin!(upload.read(body, &claimed)))
        .await;
    let Upload {
        mut parts,
        turn,
        charge: _charge,
        ..
    } = upload;
    let ended = Instant::now();
    if let Err(problem) = read.and(parts.wait_for_files(0).await) {
        drop(turn);
        return Err(parts.abandon(problem).await);
    }
    parts
        .commit(meta, turn, ended)
        .await
        .map(Outcome::committed)
}

pub(crate) async fn delete(
    exchange: &mut Exchange<'_>,
    path: StorePath,
) -> Result<Outcome, Problem> {
    let request = exchange.request;
    let context = &request.context;
    context.check_running()?;
    if forbids_replacing(request)? {
        return Err(Problem::of(
            Kind::PreconditionFailed,
            "If-None-Match: * forbids deleting any file",
        ));
    }
    let store = context
        .shared
        .store
        .as_ref()
        .ok_or_else(|| crate::store::CommitError::Missing(path.clone()))?;
    let receipt = Receipt {
        meta: request.checked(&request.meta)?,
        ..Receipt::draft(
            EventKind::Deleted,
            request.stamp.clone(),
            vec![StoredFile::at(path)],
        )
    };
    let began = Instant::now();
    let committed = Staging::new(store, &context.io, request.id())
        .commit(receipt, vec![Rule::Delete], None)
        .await;
    let committed = committed.map_err(|refusal| refusal.error)?;
    exchange.commit_time = Some(began.elapsed());
    Ok(Outcome::committed(committed))
}

/// The stages that a body's bytes pass, in order.
struct Upload<'e, 'r> {
    /// For the client's digests of the whole body.
    hashers: Hashers,
    inflater: Option<Inflater>,
    decoder: Decoder,
    parts: Parts<'e, 'r>,
    turn: Option<Turn>,
    charge: Charge,
}

impl Upload<'_, '_> {
    async fn read(&mut self, body: &mut Body<'_>, claimed: &Claimed) -> Result<(), Problem> {
        let request = self.parts.exchange.request;
        // A raw body's file can begin, and be refused, before its first byte is asked for.
        self.parts.decode(&mut self.decoder, &[], None).await?;
        body.pump(request.idle_timeout, self).await?;
        claimed.verify(&take(&mut self.hashers).finish())?;
        self.inflater.as_ref().map_or(Ok(()), Inflater::finish)?;
        self.decoder.finish();
        self.parts.decode(&mut self.decoder, &[], None).await?;
        self.parts.exchange.hooks.body_end(request).await
    }
}

impl Consumer for Upload<'_, '_> {
    async fn take(&mut self, mut bytes: &[u8], block: Option<&Rc<Block>>) -> Result<(), Problem> {
        self.hashers.update(bytes);
        let Some(inflater) = &mut self.inflater else {
            return self.parts.decode(&mut self.decoder, bytes, block).await;
        };
        while let Some(inflated) = inflater.next(&mut bytes)? {
            self.parts.decode(&mut self.decoder, inflated, None).await?;
            self.charge
                .set(Inflater::MEMORY + self.parts.memory() + self.decoder.memory())?;
            self.parts.exchange.request.context.io.yield_turn().await;
        }
        Ok(())
    }

    async fn pause(&mut self, progress: Progress, complete: bool) -> Result<(), Problem> {
        let request = self.parts.exchange.request;
        self.charge.set(
            self.inflater.as_ref().map_or(0, |_| Inflater::MEMORY)
                + self.parts.memory()
                + self.decoder.memory(),
        )?;
        if let Some(writer) = self.parts.writer() {
            if let Some(total) = progress.total {
                let to_come = total - progress.bytes + self.decoder.held() as u64;
                writer.expect_at_most(to_come.saturating_sub(self.decoder.trailer_len() as u64));
            }
            // The last bytes are kept for the write that is linked to the sync.
            if !complete {
                writer.flush().await.map_err(Problem::storage)?;
            }
        }
        self.parts
            .exchange
            .hooks
            .progress(
                request,
                Progress {
                    part: self.decoder.part_number(),
                    ..progress
                },
            )
            .await
    }

    fn check_space(&self) -> Result<(), Problem> {
        self.parts.exchange.request.context.check_space(0)
    }

    fn placement(&mut self) -> Option<usize> {
        Some(self.parts.writer()?.placement(self.decoder.held()))
    }

    fn splice_target(&mut self) -> Option<&mut Writer> {
        let request = self.parts.exchange.request;
        let unseen =
            self.parts.shape == Shape::Raw && self.inflater.is_none() && self.decoder.held() == 0;
        self.parts
            .file()
            .filter(|_| unseen && request.prefers_splice())?
            .sole_writer()
    }

    fn spliced(&mut self, len: usize) -> Result<(), Problem> {
        if let Some(file) = self.parts.file() {
            file.size += len as u64;
        }
        Ok(self.decoder.pass(len as u64)?)
    }

    fn set_arrived(&mut self, arrived: bool) {
        match (
            &self.parts.target,
            &self.parts.exchange.request.context.shared.store,
        ) {
            _ if !arrived => self.turn = None,
            (Target::Exact(path, _), Some(store)) if self.turn.is_none() => {
                self.turn = Some(store.queue_for(vec![path.clone()]))
            }
            _ => {}
        }
    }
}
