//! A request's fields and files, from the parser's events through the hooks into its receipt.

use std::mem::take;
use std::pin::pin;
use std::sync::Arc;

use serde_json::Value;

use super::files::Files;
use super::path::{ChosenPath, choose_path};
use super::screen::Screen;
use super::stage::WriteStage;
use crate::api::{Exchange, ProblemKind, Target};
use crate::checksum::{Hashers, Sums};
use crate::form::{Decoder, FormEvent, PartHead};
use crate::io::Block;
use crate::store::{EventKind, Publication, Rule, Staging};
use crate::transport::{Charge, Demand};
use crate::upload::read::digest::Claimed;
use crate::{Field, PartBegin, PartEnd, Problem, Receipt, RejectedFile, StoredFile};

/// An entry of a receipt beyond its text, as a value and as JSON.
const ENTRY_MEMORY: usize = 2 * size_of::<StoredFile>();

/// What a body is.
#[derive(Clone, Copy, PartialEq, Eq)]
pub(crate) enum Shape {
    Form,
    /// One whole file.
    Raw,
    /// The next bytes of a resumable upload. The hooks see its file once that is whole.
    Continued,
}

/// What is known of the file being read, beside its stage in `Files`.
struct OpenFile {
    head: PartHead,
    claimed: Claimed,
    chosen: Option<ChosenPath>,
}

/// What the request has brought so far.
pub(crate) struct Parts<'e, 'r> {
    pub(crate) exchange: &'e mut Exchange<'r>,
    pub(crate) shape: Shape,
    pub(crate) files: Files,
    /// The encoding of a raw body that is stored as it was sent.
    pub(crate) content_encoding: Option<String>,
    /// The digests that the request's head gives of its first file.
    pub(crate) file_claim: Claimed,
    /// Until the body's first bytes have passed it.
    pub(crate) screen: Option<Screen<'r>>,
    /// Where viewers find the upload, if it is live.
    pub(crate) publication: Option<Publication>,
    target: Target,
    meta: Option<Value>,
    has_file: bool,
    open: Option<OpenFile>,
    fields: Vec<Field>,
    stored: Vec<StoredFile>,
    rules: Vec<Rule>,
    rejected: Vec<RejectedFile>,
    /// What the receipt takes so far.
    memory: usize,
    charge: Charge,
}

impl<'e, 'r> Parts<'e, 'r> {
    pub(crate) fn new(
        exchange: &'e mut Exchange<'r>,
        shape: Shape,
        target: Target,
        meta: Option<Value>,
    ) -> Self {
        Self {
            files: Files::new(exchange.request),
            charge: Charge::new(&exchange.request.context),
            exchange,
            shape,
            content_encoding: None,
            file_claim: Claimed::default(),
            screen: None,
            publication: None,
            target,
            meta,
            has_file: false,
            open: None,
            fields: Vec::new(),
            stored: Vec::new(),
            rules: Vec::new(),
            rejected: Vec::new(),
            memory: 0,
        }
    }

    /// What the next read should be like, when the parser holds `held` bytes back.
    pub(crate) fn demand(&mut self, held: usize) -> Demand {
        let stage = self.files.open.as_mut();
        let mut demand = stage.map_or(Demand::NO_FILE, |stage| stage.demand(held));
        demand.is_urgent |= matches!(self.screen, Some(Screen::Filters(_)));
        demand
    }

    /// The open file, if the body's bytes go to it just as they are.
    pub(crate) fn unseen_stage(&mut self) -> Option<&mut WriteStage> {
        let is_unseen = self.shape != Shape::Form && self.screen.is_none();
        self.files.open.as_mut().filter(|_| is_unseen)
    }

    /// Deals with all that `parser` finds in `bytes`, which may lie in `block`.
    pub(crate) async fn parse(
        &mut self,
        parser: &mut Decoder,
        mut bytes: &[u8],
        block: &Block,
    ) -> Result<(), Problem> {
        let (request, is_continued) = (self.exchange.request, self.shape == Shape::Continued);
        let events = async {
            while let Some(event) = parser.next(&mut bytes)? {
                match event {
                    FormEvent::Data(bytes) | FormEvent::Buffered(bytes) => {
                        self.write(bytes, block).await?
                    }
                    FormEvent::FileBegin { .. } if is_continued => {}
                    FormEvent::FileEnd if is_continued => self.files.close_open(),
                    FormEvent::Field { name, value } => {
                        self.add_field(Field::new(name, value)).await?
                    }
                    FormEvent::FileBegin { head, first } => {
                        if !self.begin_file(head, first).await? {
                            parser.skip_file();
                        }
                    }
                    FormEvent::FileEnd => self.end_file().await?,
                    FormEvent::Rejected { head, error } => {
                        self.open = None;
                        self.files.drop_open().await?;
                        self.reject(&head, &error.into());
                    }
                }
            }
            Ok(())
        };
        request.bounded(pin!(events)).await
    }

    pub(super) async fn add_field(&mut self, mut field: Field) -> Result<(), Problem> {
        let request = self.exchange.request;
        request.context.settings().secret_fields.mark(&mut field);
        self.memory += 2 * (size_of::<Field>() + field.name.len() + field.value.len());
        let verdict = self.exchange.hooks.field(request, &field).await;
        self.fields.push(field);
        verdict
    }

    /// False if the handler has refused the file.
    pub(super) async fn begin_file(
        &mut self,
        head: PartHead,
        first: &[u8],
    ) -> Result<bool, Problem> {
        let request = self.exchange.request;
        let is_for_one_file = matches!(self.target, Target::Exact(..));
        if std::mem::replace(&mut self.has_file, true) && is_for_one_file {
            return Err(not_one_file("several"));
        }
        let part = PartBegin {
            head: &head,
            first: &first[..first.len().min(request.peek)],
        };
        let mut destination = self.exchange.hooks.part_begin(request, &part).await?;
        if let Some(problem) = destination.rejection.take() {
            if self.shape != Shape::Form || is_for_one_file {
                return Err(problem);
            }
            self.reject(&head, &problem);
            return Ok(false);
        }
        let choose = |name| choose_path(request, &self.target, name, &head);
        let chosen = destination.store.take().map(choose).transpose()?;
        let mut claimed = take(&mut self.file_claim);
        if self.shape == Shape::Form {
            let headers = head.headers().map(|(name, value)| (name, value.as_bytes()));
            claimed.append(Claimed::read(headers)?);
        }

        let is_written = chosen.is_some() && self.shape != Shape::Continued;
        let staging = self.files.staging.as_mut().filter(|_| is_written);
        let algorithms = request.checksums.iter().copied();
        let hashers = Hashers::new(algorithms.chain(claimed.algorithms()));
        // The handler may have sent the file elsewhere than viewers look for it.
        let is_viewed =
            |live: &&Publication| chosen.as_ref().is_some_and(|to| to.path == live.path);
        let live = self.publication.as_ref().filter(is_viewed);
        let stage = WriteStage::new(&request.context.io, staging.map(Staging::create), hashers);
        let viewers = live.map(|live| Arc::clone(&live.broadcast));
        self.files.open = Some(stage.and(destination, viewers));
        self.open = Some(OpenFile {
            head,
            claimed,
            chosen,
        });
        Ok(true)
    }

    pub(super) async fn write(&mut self, bytes: &[u8], block: &Block) -> Result<(), Problem> {
        if let Some(screen) = &mut self.screen
            && screen.passes(bytes)?
        {
            self.screen = None;
        }
        match &mut self.files.open {
            Some(stage) => stage.write(bytes, block).await,
            None => Ok(()),
        }
    }

    pub(super) async fn end_file(&mut self) -> Result<(), Problem> {
        let request = self.exchange.request;
        self.files.close_open();
        let (Some(file), Some(mut stage)) = (self.open.take(), self.files.open.take()) else {
            return Ok(());
        };
        let sums = take(&mut stage.hashers).finish();
        file.claimed.verify(&sums)?;
        let part = PartEnd {
            head: file.head,
            size: stage.size,
            checksums: sums.to_hex(),
            bytes: stage.finish().await?,
        };
        if let Some(ChosenPath { path, rule }) = file.chosen {
            let file = StoredFile {
                content_encoding: self.content_encoding.clone(),
                create_only: rule == Rule::Refuse
                    || (!rule.renames() && request.conditions.forbid_any_file()),
                ..part.describe(path)
            };
            self.memory += ENTRY_MEMORY + 2 * file.text_len();
            self.stored.push(file);
            self.rules.push(rule);
        }
        self.exchange.hooks.part_end(request, part).await
    }

    fn reject(&mut self, head: &PartHead, problem: &Problem) {
        let file = RejectedFile {
            field: head.name().to_owned(),
            filename: head.filename().unwrap_or_default().to_owned(),
            code: problem.code().to_owned(),
            detail: problem.detail().to_owned(),
        };
        let text_len = file.field.len() + file.filename.len() + file.detail.len();
        self.memory += ENTRY_MEMORY + 2 * text_len;
        self.rejected.push(file);
    }

    /// Follows the parser's last event. `sums` are those that the trailers gave of a raw body's file.
    pub(crate) async fn end_body(&mut self, sums: Option<Sums>) -> Result<(), Problem> {
        let request = self.exchange.request;
        if self.shape == Shape::Continued {
            self.screen = None;
            return Ok(());
        } else if matches!(self.target, Target::Exact(..)) && !self.has_file {
            return Err(not_one_file("none"));
        }
        // A digest that no file has taken is held against no bytes.
        let unused = &self.file_claim;
        unused.verify(&Hashers::new(unused.algorithms()).finish())?;
        if let (Some(sums), Some(file)) = (sums, self.stored.first_mut()) {
            file.checksums.get_or_insert_default().extend(sums.to_hex());
        }
        request.bounded(self.exchange.hooks.body_end(request)).await
    }

    /// Draws on the worker's budget for all that it holds, and for `other` bytes of the request's.
    pub(crate) fn charge(&mut self, other: usize) -> Result<(), Problem> {
        let kept = self.files.open.as_ref().map_or(0, WriteStage::memory);
        self.charge.set(self.memory + kept + other)
    }

    /// The receipt to commit, and the rule for each of its files.
    pub(crate) fn take_receipt(&mut self) -> (Receipt, Vec<Rule>) {
        let request = self.exchange.request;
        let files = take(&mut self.stored);
        let receipt = Receipt {
            fields: Some(request.without_omitted(take(&mut self.fields))),
            rejected: Some(take(&mut self.rejected)),
            meta: self.meta.take(),
            ..Receipt::draft(EventKind::Stored, request.stamp.clone(), files)
        };
        (receipt, take(&mut self.rules))
    }

    /// Takes back the fields of a receipt that the committer has refused.
    pub(crate) fn restore_fields(&mut self, receipt: Receipt) {
        self.fields = receipt.fields.unwrap_or_default();
    }

    /// Adds a form's fields so far to the problem that ends it.
    pub(crate) fn explain(self, problem: Problem) -> Problem {
        match self.shape {
            Shape::Form => problem.with_fields(self.exchange.request.without_omitted(self.fields)),
            Shape::Raw | Shape::Continued => problem,
        }
    }
}

fn not_one_file(count: &str) -> Problem {
    let detail = format!(
        "a form that is sent to a file's URL must have one file, and this has {count}; POST it to a folder"
    );
    Problem::of(ProblemKind::NotOneFile, detail)
}
