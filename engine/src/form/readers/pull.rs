//! Drives a decoder from a source, for the blocking reader, the async one and the form alike.
//!
//! All state lives here and none in a future, so a future that is dropped loses no input.

use std::{
    future::poll_fn,
    ops::Range,
    path::Path,
    task::{Context, Poll, ready},
};

use super::options::Options;
use super::source::{BodySource, LentBytes};
use super::temp_file::{BatchedFile, Home};
use crate::form::rules::decoder::{BytesAt, Decoder, PartEvent};
use crate::form::rules::head::PartHead;
use crate::form::rules::limits::OnReject;
use crate::multipart::{ContentType, Error, Location};

/// A file that was discarded under [`OnReject::Skip`].
#[derive(Clone, Debug)]
pub struct Rejected {
    head: PartHead,
    error: Error,
}

impl Rejected {
    /// What the file said about itself.
    pub fn head(&self) -> &PartHead {
        &self.head
    }

    /// Why it was discarded.
    pub fn error(&self) -> &Error {
        &self.error
    }
}

/// Bytes of a part that [`Pull::bytes`] resolves, until the next poll.
#[derive(Clone, Debug)]
pub(super) enum PartBytes {
    /// In the source's current piece.
    Source(Range<usize>),
    Held(BytesAt<'static>),
}

enum PartState {
    Closed,
    Open,
    /// Skipped midway. It must never look as if it had ended well.
    Cut(Error),
    /// The body is complete.
    NoMore,
}

pub(crate) struct Pull<S> {
    pub(super) source: S,
    /// How much of the source's piece has been parsed.
    used: usize,
    ended: bool,
    decoder: Decoder,
    part: PartState,
    options: Options,
    pub(crate) rejected: Vec<Rejected>,
    kept_heads_size: usize,
}

impl<S> Pull<S> {
    pub(crate) fn multipart(
        source: S,
        content_type: &[u8],
        options: Options,
    ) -> Result<Self, Error> {
        // Only a collected form takes urlencoded bodies.
        ContentType::new(content_type).boundary()?;
        let decoder = Decoder::form(content_type, options.limits.clone(), 0)?;
        Self::new(source, decoder, options)
    }

    pub(crate) fn new(source: S, decoder: Decoder, options: Options) -> Result<Self, Error> {
        options
            .limits
            .check_request_size(options.content_length.unwrap_or(0))?;
        Ok(Self {
            source,
            used: 0,
            ended: false,
            decoder,
            part: PartState::Closed,
            options,
            rejected: Vec::new(),
            kept_heads_size: 0,
        })
    }

    pub(super) fn head(&self) -> &PartHead {
        self.decoder.head()
    }

    /// Takes the head of the part that has ended, counting it as kept in memory.
    pub(crate) fn keep_head(&mut self) -> Result<PartHead, Error> {
        let head = self.decoder.take_head();
        self.kept_heads_size += head.memory();
        self.options.limits.check_kept_heads(self.kept_heads_size)?;
        Ok(head)
    }

    fn note_rejected(&mut self, error: &Error) -> Result<(), Error> {
        let (head, error) = (self.decoder.head().clone(), error.clone());
        self.kept_heads_size += head.memory();
        self.options.limits.check_kept_heads(self.kept_heads_size)?;
        self.rejected.push(Rejected { head, error });
        Ok(())
    }

    pub(crate) fn preamble(&self) -> &[u8] {
        self.decoder.preamble()
    }

    /// Whether the latest part was skipped midway.
    pub(crate) fn part_was_cut(&self) -> bool {
        matches!(self.part, PartState::Cut(_))
    }
}

impl<S: BodySource> Pull<S> {
    /// Moves to the next part, past what is left of this one. False at the end of the body.
    pub(crate) async fn next_part(&mut self) -> Result<bool, Error> {
        self.part = PartState::Closed;
        poll_fn(|cx| {
            while !matches!(self.part, PartState::Open | PartState::NoMore) {
                ready!(self.poll_step(cx))?;
            }
            Poll::Ready(Ok(matches!(self.part, PartState::Open)))
        })
        .await
    }

    /// The open part's next bytes, which are never empty, or `None` at its end.
    pub(super) fn poll_chunk(
        &mut self,
        cx: &mut Context<'_>,
    ) -> Poll<Result<Option<PartBytes>, Error>> {
        loop {
            match &self.part {
                PartState::Closed | PartState::NoMore => return Poll::Ready(Ok(None)),
                PartState::Cut(error) => return Poll::Ready(Err(error.clone())),
                PartState::Open => {}
            }
            if let Some(chunk) = ready!(self.poll_step(cx))? {
                return Poll::Ready(Ok(Some(chunk)));
            }
        }
    }

    pub(super) fn bytes(&self, chunk: &PartBytes) -> &[u8] {
        match chunk {
            PartBytes::Source(range) => &self.source.piece()[range.clone()],
            PartBytes::Held(bytes) => self.decoder.bytes(*bytes),
        }
    }

    /// Lends the open part's next bytes, or gives `None` at its end.
    pub(crate) async fn next_bytes(&mut self) -> Result<Option<LentBytes<'_>>, Error> {
        let chunk = poll_fn(|cx| self.poll_chunk(cx)).await?;
        Ok(chunk.map(|chunk| LentBytes {
            bytes: self.bytes(&chunk),
            owner: self
                .source
                .shared_piece()
                .filter(|_| matches!(chunk, PartBytes::Source(_))),
        }))
    }

    /// `first`, which the caller has pulled already, and the rest of the open part.
    pub(super) async fn gather(&mut self, mut first: Vec<u8>) -> Result<Vec<u8>, Error> {
        self.check_loaded(first.len())?;
        while let Some(chunk) = poll_fn(|cx| self.poll_chunk(cx)).await? {
            self.check_loaded(first.len() + self.bytes(&chunk).len())?;
            first.extend_from_slice(self.bytes(&chunk));
        }
        Ok(first)
    }

    /// A file that is too large to load is skipped as any other that is too large.
    fn check_loaded(&mut self, len: usize) -> Result<(), Error> {
        let limits = &self.options.limits;
        let verdict = limits.loaded_size.check(self.head(), len as u64);
        if let (Err(error), OnReject::Skip) = (&verdict, limits.on_reject) {
            self.decoder.skip_file();
            self.note_rejected(error)?;
        }
        verdict
    }

    /// Writes `first` and the rest of the open part to `path`, and gives their size.
    pub(super) async fn save(&mut self, first: Vec<u8>, path: &Path) -> Result<u64, Error> {
        let (mut len, path) = (first.len() as u64, path.to_owned());
        let mut writer = BatchedFile::new(self.options.disk, Home::Beside(path.clone()), first);
        while let Some(lent) = self.next_bytes().await? {
            len += lent.bytes.len() as u64;
            writer.write(lent).await?;
        }
        writer.finish(move |file| file.rename(&path)).await?;
        Ok(len)
    }

    /// Takes one step of the decoder, or reads more. Gives the bytes of data that it has found.
    fn poll_step(&mut self, cx: &mut Context<'_>) -> Poll<Result<Option<PartBytes>, Error>> {
        let piece = self.source.piece();
        let mut input = &piece[self.used..];
        let event = self.decoder.step(&mut input)?;
        let used = piece.len() - input.len();
        if used > self.used {
            self.used = used;
            self.options
                .report(self.decoder.received(), self.decoder.part_number());
        }
        match event {
            Some(PartEvent::Data(bytes)) => {
                return Poll::Ready(Ok(Some(match bytes {
                    BytesAt::Payload(Location::Input(bytes)) => {
                        PartBytes::Source(used - bytes.len()..used)
                    }
                    BytesAt::Payload(Location::Buffer) => {
                        PartBytes::Held(BytesAt::Payload(Location::Buffer))
                    }
                    BytesAt::Peeked(len) => PartBytes::Held(BytesAt::Peeked(len)),
                })));
            }
            Some(PartEvent::Begin(_)) => self.part = PartState::Open,
            Some(PartEvent::End) => self.part = PartState::Closed,
            Some(PartEvent::Rejected(error)) => {
                self.note_rejected(&error)
                    .map_err(|error| self.decoder.fail(error))?;
                self.part = PartState::Cut(error);
            }
            None if self.ended => self.part = PartState::NoMore,
            None => {
                self.used = 0;
                let has_more = ready!(self.source.poll_advance(cx));
                if !has_more.map_err(|error| self.decoder.fail(error))? {
                    self.ended = true;
                    self.decoder.finish();
                }
            }
        }
        Poll::Ready(Ok(None))
    }
}
