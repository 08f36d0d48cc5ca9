//! An upload from its head to its commit.
//!
//! The body is pumped through the decoder. Fields are collected, and each file is staged while it
//! arrives and synced while the next one does. Only when all of it is on disk is the request
//! committed, so a failure at any point before that leaves nothing but staged files to remove.

use std::collections::VecDeque;
use std::io;
use std::mem::take;
use std::pin::pin;
use std::rc::Rc;
use std::time::Instant;

use tokio::task::JoinHandle;

use super::action::Target;
use super::admission::{Admitted, admit, forbids_replacing, refusal};
use super::body::Consumer;
use super::destination::Name;
use super::digest::Claimed;
use super::file::{OpenFile, Placement};
use super::inflate::Inflater;
use super::{Body, Charge, Exchange, Outcome, PartBegin, Progress, Request};
use crate::checksum::Hashers;
use crate::form::{Decoder, Event, PartHead};
use crate::io::{Block, Writer};
use crate::store::{Committed, EventKind, Original, Rule, Staging, Turn, safe_path};
use crate::{Field, Problem, Receipt, RejectedFile, StorePath, StoredFile};

/// Files of one request that may be syncing at once, each with its descriptors open.
const FILES_IN_FLIGHT: usize = 16;
/// An entry of a receipt beyond its text, as a value and as JSON.
const ENTRY_MEMORY: usize = 2 * size_of::<StoredFile>();
/// A body of unknown length has the disk's free space checked this often.
const SPACE_CHECK_STEP: u64 = 1 << 20;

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
    let meta = request.checked_meta()?;
    // Where the body is the file, one pass serves the client's digest and the receipt.
    let file_claim = if is_form || inflater.is_some() {
        Claimed::default()
    } else {
        take(&mut claimed)
    };
    let context = &request.context;
    let parts = Parts {
        exchange,
        target,
        is_form,
        content_encoding,
        file_claim,
        staging: context
            .shared
            .store
            .as_ref()
            .map(|store| Staging::new(store, &context.io, request.id())),
        open: None,
        finishing: VecDeque::new(),
        fields: Vec::new(),
        files: Vec::new(),
        rules: Vec::new(),
        rejected: Vec::new(),
        memory: if inflater.is_some() {
            Inflater::MEMORY
        } else {
            0
        },
    };
    let hashers = Hashers::new(claimed.algorithms());
    let mut upload = Upload {
        hashers,
        inflater,
        decoder,
        parts,
        turn: None,
        charge: Charge::new(context),
        space_checked_at: 0,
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
    let committed = parts.commit(meta, turn).await?;
    exchange.commit_time = Some(ended.elapsed());
    Ok(Outcome::committed(committed))
}

pub(crate) async fn delete(
    exchange: &mut Exchange<'_>,
    path: StorePath,
) -> Result<Outcome, Problem> {
    let request = exchange.request;
    let context = &request.context;
    context.check_running()?;
    if forbids_replacing(request)? {
        return Err(Problem::new(
            412,
            "precondition_failed",
            "If-None-Match: * forbids deleting any file",
        ));
    }
    let store = context
        .shared
        .store
        .as_ref()
        .ok_or_else(|| crate::store::CommitError::Missing(path.clone()))?;
    let receipt = Receipt {
        meta: request.checked_meta()?,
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
    space_checked_at: u64,
}

impl Upload<'_, '_> {
    async fn read(&mut self, body: &mut Body<'_>, claimed: &Claimed) -> Result<(), Problem> {
        let request = self.parts.exchange.request;
        // A raw body's file can begin, and be refused, before its first byte is asked for.
        self.parts.decode(&mut self.decoder, &[], None).await?;
        body.pump(request, self).await?;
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
                .set(self.parts.memory() + self.decoder.memory())?;
            self.parts.exchange.request.context.io.breathe().await;
        }
        Ok(())
    }

    async fn pause(&mut self, progress: Progress, complete: bool) -> Result<(), Problem> {
        let request = self.parts.exchange.request;
        self.charge
            .set(self.parts.memory() + self.decoder.memory())?;
        if progress.total.is_none() && progress.received >= self.space_checked_at + SPACE_CHECK_STEP
        {
            self.space_checked_at = progress.received;
            request.context.check_space(0)?;
        }
        if let Some(writer) = self.parts.writer() {
            if let Some(total) = progress.total {
                let to_come = total - progress.received + self.decoder.held() as u64;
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

    fn placement(&self) -> usize {
        let writer = self
            .parts
            .open
            .as_ref()
            .and_then(|(file, _)| file.writer.as_ref());
        writer.map_or(0, |writer| writer.placement(self.decoder.held()))
    }

    fn splice_target(&mut self) -> Option<&mut Writer> {
        let request = self.parts.exchange.request;
        let unseen = !self.parts.is_form && self.inflater.is_none() && self.decoder.held() == 0;
        let (file, _) = self
            .parts
            .open
            .as_mut()
            .filter(|_| unseen && request.prefers_splice())?;
        file.sole_writer()
    }

    fn spliced(&mut self, len: usize) -> Result<(), Problem> {
        if let Some((file, _)) = &mut self.parts.open {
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

/// What the request has brought so far.
struct Parts<'e, 'r> {
    exchange: &'e mut Exchange<'r>,
    target: Target,
    is_form: bool,
    content_encoding: Option<String>,
    file_claim: Claimed,
    /// `None` in a server without a store.
    staging: Option<Staging>,
    open: Option<(OpenFile, Option<Placement>)>,
    finishing: VecDeque<JoinHandle<io::Result<()>>>,
    fields: Vec<Field>,
    files: Vec<StoredFile>,
    rules: Vec<Rule>,
    rejected: Vec<RejectedFile>,
    memory: usize,
}

impl Parts<'_, '_> {
    async fn decode(
        &mut self,
        decoder: &mut Decoder,
        mut bytes: &[u8],
        block: Option<&Rc<Block>>,
    ) -> Result<(), Problem> {
        let request = self.exchange.request;
        while let Some(event) = decoder.next(&mut bytes)? {
            match event {
                Event::Field { name, value } => {
                    let field = Field { name, value };
                    self.memory += 2 * (size_of::<Field>() + field.name.len() + field.value.len());
                    let verdict = self.exchange.hooks.field(request, &field).await;
                    self.fields.push(field);
                    verdict?;
                }
                Event::FileBegin { head, first } => {
                    if !self.begin_file(head, first).await? {
                        decoder.skip_file();
                    }
                }
                Event::Data(bytes) | Event::Buffered(bytes) => {
                    if let Some((file, _)) = &mut self.open {
                        file.write(request, bytes, block).await?;
                    }
                }
                Event::FileEnd => self.end_file().await?,
                Event::Rejected { head, error } => {
                    self.drop_file().await?;
                    self.reject(&head, &error.into());
                }
            }
        }
        Ok(())
    }

    /// False if the handler has refused the file.
    async fn begin_file(&mut self, head: PartHead, first: &[u8]) -> Result<bool, Problem> {
        let request = self.exchange.request;
        let part = PartBegin {
            head: &head,
            first: &first[..first.len().min(request.peek)],
        };
        let mut destination = self.exchange.hooks.part_begin(request, &part).await?;
        if let Some(problem) = destination.rejection.take() {
            if !self.is_form {
                return Err(problem);
            }
            self.reject(&head, &problem);
            return Ok(false);
        }
        let placement = destination
            .store
            .take()
            .map(|name| place(request, &self.target, name, &head))
            .transpose()?;
        let mut claimed = take(&mut self.file_claim);
        if self.is_form {
            claimed.append(Claimed::read(
                head.headers().map(|(name, value)| (name, value.as_bytes())),
            )?);
        }
        let mut file = OpenFile::new(request, head, destination, claimed);
        if let (Some(_), Some(staging)) = (&placement, &mut self.staging) {
            file.writer = Some(staging.create().map_err(Problem::storage)?);
        }
        self.open = Some((file, placement));
        Ok(true)
    }

    async fn end_file(&mut self) -> Result<(), Problem> {
        let request = self.exchange.request;
        self.wait_for_files(FILES_IN_FLIGHT - 1).await?;
        let Some((mut file, placement)) = self.open.take() else {
            return Ok(());
        };
        if let (Some(writer), Some(store)) = (file.writer.take(), &request.context.shared.store) {
            self.finishing
                .push_back(tokio::task::spawn_local(writer.finish(store.sync)));
        }
        let part = file.finish().await?;
        if let Some(Placement { path, rule }) = placement {
            let file = StoredFile {
                content_encoding: self.content_encoding.clone(),
                ..part.describe(path)
            };
            self.memory += ENTRY_MEMORY + 2 * file.text_len();
            self.files.push(file);
            self.rules.push(rule);
        }
        self.exchange.hooks.part_end(request, part).await
    }

    /// Forgets the open file, if there is one, and frees its space.
    async fn drop_file(&mut self) -> Result<(), Problem> {
        if let (Some(writer), Some(staging)) = (
            self.open.take().and_then(|(file, _)| file.writer),
            &mut self.staging,
        ) {
            writer.abandon().await;
            staging.remove_last().await.map_err(Problem::storage)?;
        }
        Ok(())
    }

    fn reject(&mut self, head: &PartHead, problem: &Problem) {
        let [field, filename, code, detail] = [
            head.name(),
            head.filename().unwrap_or_default(),
            problem.code(),
            problem.detail(),
        ]
        .map(str::to_owned);
        self.memory += ENTRY_MEMORY + 2 * (field.len() + filename.len() + detail.len());
        self.rejected.push(RejectedFile {
            field,
            filename,
            code,
            detail,
        });
    }

    fn writer(&mut self) -> Option<&mut Writer> {
        self.open
            .as_mut()
            .and_then(|(file, _)| file.writer.as_mut())
    }

    fn memory(&self) -> usize {
        self.memory + self.open.as_ref().map_or(0, |(file, _)| file.memory())
    }

    /// Waits until at most `files` are still being written or synced, and gives the first failure.
    async fn wait_for_files(&mut self, files: usize) -> Result<(), Problem> {
        let mut result = Ok(());
        while self.finishing.len() > files
            && let Some(oldest) = self.finishing.front_mut()
        {
            result = result.and(oldest.await.unwrap_or_else(|error| Err(error.into())));
            self.finishing.pop_front();
        }
        result.map_err(Problem::storage)
    }

    /// Removes all that was staged.
    async fn abandon(mut self, problem: Problem) -> Problem {
        if let Some(writer) = self.open.take().and_then(|(file, _)| file.writer) {
            writer.abandon().await;
        }
        if let Some(staging) = &mut self.staging {
            staging.clear().await;
        }
        if self.is_form {
            problem.with_fields(self.fields)
        } else {
            problem
        }
    }

    async fn commit(
        self,
        meta: Option<serde_json::Value>,
        turn: Option<Turn>,
    ) -> Result<Committed, Problem> {
        let request = self.exchange.request;
        let draft = Receipt::draft(EventKind::Stored, request.stamp.clone(), self.files);
        let mut receipt = Receipt {
            fields: Some(self.fields),
            rejected: Some(self.rejected),
            meta,
            ..draft
        };
        let Some(mut staging) = self.staging else {
            receipt.event = EventKind::Discarded;
            receipt.link_files(&request.context.settings().files_url);
            return Ok(Committed {
                receipt,
                replaced: false,
            });
        };
        staging
            .commit(receipt, self.rules, turn)
            .await
            .map_err(|refused| {
                let problem = refusal(request, refused.error);
                match refused
                    .receipt
                    .and_then(|receipt| receipt.fields)
                    .filter(|_| self.is_form)
                {
                    Some(fields) => problem.with_fields(fields),
                    None => problem,
                }
            })
    }
}

/// The path for a file that the handler wants in the store under `name`.
pub(crate) fn place(
    request: &Request,
    target: &Target,
    name: Name,
    head: &PartHead,
) -> Result<Placement, Problem> {
    let (path, rule) = match (name, target) {
        (Name::Exact(path, rule), _) => (path, rule),
        (Name::Default, Target::Exact(path, rule)) => (path.clone(), *rule),
        (Name::Wish(wish), Target::Exact(..)) => (safe_path(None, &wish)?, Rule::Rename),
        (Name::Wish(wish), Target::Folder(folder)) => {
            (safe_path(folder.as_ref(), &wish)?, Rule::Rename)
        }
        (Name::Default, Target::Folder(folder)) => {
            let original = Original {
                field: head.name(),
                name: head.filename().unwrap_or_default(),
                path: head.client_path(),
            };
            (
                request.context.settings().name_template.expand(
                    folder.as_ref(),
                    &request.stamp,
                    &original,
                )?,
                Rule::Rename,
            )
        }
    };
    Ok(Placement { path, rule })
}
