//! A request's fields and files, from the decoder's events through the hooks to the commit.

use std::mem::take;
use std::sync::Arc;
use std::time::Instant;

use super::path::{ChosenPath, place};
use super::stage::WriteStage;
use super::syncing::Finishing;
use crate::api::{Exchange, PartBegin, PartEnd, ProblemKind, Target};
use crate::checksum::Hashers;
use crate::form::{Decoder, Event, FormCheck, PartHead};
use crate::io::{Area, Block, Identity, Lane, Persistence};
use crate::serve::Publication;
use crate::store::{Committed, EventKind, Rule, StagedFile, Staging, Turn};
use crate::upload::read::digest::Claimed;
use crate::upload::read::intake::Checked;
use crate::{Field, Problem, Receipt, RejectedFile, StoredFile};

/// An entry of a receipt beyond its text, as a value and as JSON.
const ENTRY_MEMORY: usize = 2 * size_of::<StoredFile>();

#[derive(Clone, Copy, PartialEq, Eq)]
pub(crate) enum Shape {
    Form,
    Raw,
    /// One file that is on disk already.
    Assembled,
}

/// The file being read.
struct OpenFile {
    head: PartHead,
    claimed: Claimed,
    placement: Option<ChosenPath>,
    stage: WriteStage,
}

/// What the request has brought so far.
pub(crate) struct Parts<'e, 'r> {
    pub(crate) exchange: &'e mut Exchange<'r>,
    pub(crate) target: Target,
    pub(crate) shape: Shape,
    /// What the request's head says of a raw body.
    pub(crate) content_encoding: Option<String>,
    pub(crate) file_claim: Claimed,
    /// Until the body's first bytes have passed it.
    pub(crate) form_check: Option<FormCheck<'r>>,
    has_file: bool,
    /// `None` in a server without a store.
    staging: Option<Staging>,
    open: Option<OpenFile>,
    finishing: Finishing,
    /// The size of the last file to end, unless it could not be written.
    ended_size: Option<u64>,
    fields: Vec<Field>,
    files: Vec<StoredFile>,
    rules: Vec<Rule>,
    rejected: Vec<RejectedFile>,
    memory: usize,
}

impl<'e, 'r> Parts<'e, 'r> {
    pub(crate) fn new(exchange: &'e mut Exchange<'r>, target: Target, shape: Shape) -> Self {
        let request = exchange.request;
        let context = &request.context;
        Self {
            exchange,
            target,
            shape,
            content_encoding: None,
            file_claim: Claimed::default(),
            form_check: None,
            has_file: false,
            staging: context
                .shared
                .store
                .as_ref()
                .map(|store| Staging::new(store, &context.io, request.id())),
            open: None,
            finishing: Finishing::default(),
            ended_size: None,
            fields: Vec::new(),
            files: Vec::new(),
            rules: Vec::new(),
            rejected: Vec::new(),
            memory: 0,
        }
    }

    pub(crate) async fn decode(
        &mut self,
        decoder: &mut Decoder,
        mut bytes: &[u8],
        block: &Block,
    ) -> Result<(), Problem> {
        while let Some(event) = decoder.next(&mut bytes)? {
            match event {
                Event::Field { name, value } => self.add_field(Field::new(name, value)).await?,
                Event::FileBegin { head, first } => {
                    if !self.begin_file(head, first).await? {
                        decoder.skip_file();
                    }
                }
                Event::Data(bytes) | Event::Buffered(bytes) => self.write(bytes, block).await?,
                Event::FileEnd => self.end_file().await?,
                Event::Rejected { head, error } => {
                    self.drop_file().await?;
                    self.reject(&head, &error.into());
                }
            }
        }
        Ok(())
    }

    pub(crate) async fn add_field(&mut self, mut field: Field) -> Result<(), Problem> {
        self.exchange
            .request
            .context
            .settings()
            .secret_fields
            .mark(&mut field);
        self.memory += 2 * (size_of::<Field>() + field.name.len() + field.value.len());
        let verdict = self
            .exchange
            .hooks
            .field(self.exchange.request, &field)
            .await;
        self.fields.push(field);
        verdict
    }

    /// False if the handler has refused the file.
    pub(crate) async fn begin_file(
        &mut self,
        head: PartHead,
        first: &[u8],
    ) -> Result<bool, Problem> {
        let request = self.exchange.request;
        if std::mem::replace(&mut self.has_file, true) && self.is_for_one_file() {
            return Err(not_one_file("several"));
        }
        let part = PartBegin {
            head: &head,
            first: &first[..first.len().min(request.peek)],
        };
        let mut destination = self.exchange.hooks.part_begin(request, &part).await?;
        if let Some(problem) = destination.rejection.take() {
            if self.shape != Shape::Form || self.is_for_one_file() {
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
        if self.shape == Shape::Form {
            claimed.append(Claimed::read(
                head.headers().map(|(name, value)| (name, value.as_bytes())),
            )?);
        }
        let writer = match (&placement, &mut self.staging, self.shape) {
            (Some(_), Some(staging), Shape::Form | Shape::Raw) => Some(staging.create()),
            _ => None,
        };
        let hashers = Hashers::new(
            request
                .checksums
                .iter()
                .copied()
                .chain(claimed.algorithms()),
        );
        let stage = WriteStage::new(&request.context.io, writer, hashers).and(destination);
        self.open = Some(OpenFile {
            head,
            claimed,
            placement,
            stage,
        });
        Ok(true)
    }

    fn is_for_one_file(&self) -> bool {
        matches!(self.target, Target::Exact(..))
    }

    /// Refuses a form that has ended without the file which its URL names, or whose digest its head gives.
    pub(crate) fn check_has_file(&self) -> Result<(), Problem> {
        if self.is_for_one_file() && !self.has_file {
            return Err(not_one_file("none"));
        }
        let claim = &self.file_claim;
        claim.verify(&Hashers::new(claim.algorithms()).finish())
    }

    /// Stages an existing file as the open one, if that is meant for the store.
    pub(crate) async fn adopt(
        &mut self,
        from: &Arc<Area>,
        name: &str,
        identity: Identity,
    ) -> Result<(), Problem> {
        match (&self.open, &mut self.staging) {
            (Some(file), Some(staging)) if file.placement.is_some() => staging
                .adopt(from, name, identity)
                .await
                .map_err(Problem::storage),
            _ => Ok(()),
        }
    }

    pub(crate) async fn write(&mut self, bytes: &[u8], block: &Block) -> Result<(), Problem> {
        if let Some(check) = &mut self.form_check
            && check.passes(bytes)?
        {
            self.form_check = None;
        }
        match self.stage() {
            Some(stage) => stage.write(bytes, block).await,
            None => Ok(()),
        }
    }

    pub(crate) async fn end_file(&mut self) -> Result<(), Problem> {
        let request = self.exchange.request;
        let Some(OpenFile {
            head,
            claimed,
            placement,
            mut stage,
        }) = self.open.take()
        else {
            return Ok(());
        };
        if let Some(writer) = stage.writer.take() {
            self.finishing.add(writer);
            self.ended_size = Some(stage.size);
        }
        let sums = take(&mut stage.hashers).finish();
        claimed.verify(&sums)?;
        let part = PartEnd {
            head,
            size: stage.size,
            checksums: sums.to_hex(),
            bytes: stage.finish().await?,
        };
        if let Some(ChosenPath { path, rule }) = placement {
            let file = StoredFile {
                content_encoding: self.content_encoding.clone(),
                create_only: rule == Rule::Refuse
                    || (!rule.renames() && request.conditions.forbid_any_file()),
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
            self.open.take().and_then(|file| file.stage.writer),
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

    /// Lets viewers see the open file, if the handler has left it at the path that they ask for.
    pub(crate) fn share(&mut self, publication: &Publication) {
        if let Some(OpenFile {
            placement: Some(chosen),
            stage,
            ..
        }) = &mut self.open
            && chosen.path == publication.path
        {
            stage.share(&publication.broadcast, self.content_encoding.as_deref());
        }
    }

    pub(crate) fn stage(&mut self) -> Option<&mut WriteStage> {
        self.open.as_mut().map(|file| &mut file.stage)
    }

    pub(crate) fn memory(&self) -> usize {
        self.memory + self.open.as_ref().map_or(0, |file| file.stage.memory())
    }

    /// Sends all that was decoded from `block` on its way, and waits until the disk has caught up
    /// enough for another read.
    pub(crate) async fn submit(&mut self, mut block: Block) -> Result<(), Problem> {
        self.finishing.close(&mut block);
        if let Some(stage) = self.stage() {
            stage.submit(&mut block);
        }
        drop(block);
        let how = self.exchange.request.context.staged_persistence();
        self.finishing.start(how).await.map_err(Problem::storage)?;
        match self.stage() {
            Some(stage) => stage.make_room().await,
            None => Ok(()),
        }
    }

    /// Waits until all files are written and synced.
    pub(crate) async fn wait_for_files(&mut self) -> Result<(), Problem> {
        self.staging.iter_mut().for_each(Staging::expect_commit);
        let written = self.finishing.wait_for_at_most(0).await;
        self.ended_size = self.ended_size.filter(|_| written.is_ok());
        written.map_err(Problem::storage)
    }

    /// Holds a raw body's file to the digests in its trailers, and puts them in the receipt. It must
    /// follow `wait_for_files`.
    pub(crate) async fn take_trailers(&mut self, trailers: Option<Checked>) -> Result<(), Problem> {
        let sums = match trailers {
            None => return Ok(()),
            Some(Checked::Matched(sums)) => sums,
            Some(Checked::Unannounced(digests)) => {
                let Some(staged) = self.ended_size.and_then(|len| self.staged(len)) else {
                    return digests.refuse();
                };
                let (io, len) = (&self.exchange.request.context.io, staged.len);
                let file = Box::pin(io.blocking(Lane::Read, move || staged.open())).await;
                Box::pin(digests.read_back(io, file.map_err(Problem::storage)?, 0..len)).await?
            }
        };
        for file in &mut self.files {
            file.checksums.get_or_insert_default().extend(sums.to_hex());
        }
        Ok(())
    }

    /// A raw body's file, with what has been submitted of it.
    pub(crate) async fn staged_so_far(&mut self) -> Result<Option<StagedFile>, Problem> {
        let Some(writer) = self.stage().and_then(|stage| stage.writer.as_mut()) else {
            return Ok(None);
        };
        let len = writer.secure(Persistence::Cached).await;
        Ok(self.staged(len.map_err(Problem::storage)?))
    }

    /// A raw body's file, with all that can be saved of it. It must follow `wait_for_files`.
    pub(crate) async fn salvage(&mut self) -> Option<StagedFile> {
        let open = self
            .open
            .as_mut()
            .and_then(|file| file.stage.writer.as_mut());
        let len = match open.or(self.finishing.unclosed()) {
            Some(writer) => writer.salvage().await.ok()?,
            None => self.ended_size?,
        };
        self.staged(len)
    }

    fn staged(&self, len: u64) -> Option<StagedFile> {
        self.staging.as_ref()?.only_file(len)
    }

    /// Says that a resumable upload will be held against the journal's word on this request.
    pub(crate) fn set_noted(&mut self) {
        self.staging.iter_mut().for_each(Staging::set_noted);
    }

    /// Adds the fields so far to the problem that ends a form before its commit.
    pub(crate) fn explain(&mut self, problem: Problem) -> Problem {
        match self.shape {
            Shape::Form => problem.with_fields(
                self.exchange
                    .request
                    .without_omitted(take(&mut self.fields)),
            ),
            _ => problem,
        }
    }

    /// Removes all that is staged.
    pub(crate) async fn clear(mut self) {
        self.finishing.abandon().await;
        if let Some(writer) = self.open.take().and_then(|file| file.stage.writer) {
            writer.abandon().await;
        }
        if let Some(staging) = &mut self.staging {
            staging.clear().await;
        }
    }

    /// `ended` is when the last of the body was read. `clear` must follow.
    pub(crate) async fn commit(
        &mut self,
        meta: Option<serde_json::Value>,
        turn: Option<Turn>,
        ended: Instant,
    ) -> Result<Committed, Problem> {
        let request = self.exchange.request;
        let draft = Receipt::draft(
            EventKind::Stored,
            request.stamp.clone(),
            take(&mut self.files),
        );
        let mut receipt = Receipt {
            fields: Some(request.without_omitted(take(&mut self.fields))),
            rejected: Some(take(&mut self.rejected)),
            meta,
            ..draft
        };
        let Some(staging) = &mut self.staging else {
            receipt.event = EventKind::Discarded;
            receipt.link_files(&request.context.settings().files_url);
            return Ok(Committed {
                receipt,
                replaced: false,
                etag: None,
            });
        };
        if let Some(turn) = &turn {
            let precedence = &request.context.shared.precedence;
            precedence
                .wait_for_earlier(&request.head, turn.ended(), turn.is_contested())
                .await;
        }
        staging.set_precondition(request.precondition());
        let committed = staging.commit(receipt, take(&mut self.rules), turn).await;
        self.exchange.commit_time = committed.is_ok().then(|| ended.elapsed());
        committed.map_err(|refused| {
            let problem = Problem::from(refused.error);
            match refused
                .receipt
                .and_then(|receipt| receipt.fields)
                .filter(|_| self.shape == Shape::Form)
            {
                Some(fields) => problem.with_fields(fields),
                None => problem,
            }
        })
    }
}

fn not_one_file(count: &str) -> Problem {
    let detail = format!(
        "a form that is sent to a file's URL must have one file, and this has {count}; POST it to a folder"
    );
    Problem::of(ProblemKind::NotOneFile, detail)
}
