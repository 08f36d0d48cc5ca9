//! Whole multipart bodies to send, as a reader or as a stream.
//!
//! Contents are pulled only as the body is consumed. A body never has another length than it
//! announced: a source that ends early or runs over is an error, and so is every later read.

use std::collections::VecDeque;
use std::fmt;
use std::fs::File;
use std::io::{self, Read};
use std::path::Path;
use std::pin::Pin;
use std::task::{Context, Poll, ready};

use bytes::{Buf, Bytes};
use futures_core::Stream;

use crate::multipart::{Encoder, PartLabel};

enum Queued<S> {
    Bytes(Bytes),
    Source { source: S, left: Option<u64> },
}

/// A body to send, whose parts' contents are in memory or come from an `S`. Name it as
/// [`ReadBody`] or [`StreamBody`].
pub struct EncodedBody<S> {
    encoder: Encoder,
    /// What is still to be sent, in order; the closing delimiter is always last.
    queue: VecDeque<Queued<S>>,
    failed: bool,
}

impl<S> EncodedBody<S> {
    /// An empty form with a random boundary.
    pub fn new() -> Self {
        Self::with_encoder(Encoder::new())
    }

    /// An empty body with the type and the boundary of a new `encoder`.
    pub fn with_encoder(encoder: Encoder) -> Self {
        Self {
            queue: [Queued::Bytes(encoder.clone().finish())].into(),
            encoder,
            failed: false,
        }
    }

    /// Adds a text field.
    #[must_use]
    pub fn text(self, name: &str, value: impl Into<String>) -> Self {
        let label = self.encoder.text_label(name);
        self.bytes(&label, value.into())
    }

    /// Adds a part whose content is in memory.
    #[must_use]
    pub fn bytes(mut self, label: &PartLabel, content: impl Into<Bytes>) -> Self {
        self.push(label, Queued::Bytes(content.into()));
        self
    }

    /// The value for the message's `Content-Type` header.
    pub fn content_type(&self) -> String {
        self.encoder.content_type()
    }

    /// The number of bytes still to come, if every part knows its length. Before the
    /// first read, this is the value for `Content-Length`.
    pub fn content_length(&self) -> Option<u64> {
        self.queue
            .iter()
            .try_fold(0u64, |sum, content| match content {
                Queued::Bytes(bytes) => sum.checked_add(bytes.len() as u64),
                Queued::Source { left, .. } => sum.checked_add((*left)?),
            })
    }

    fn push(&mut self, label: &PartLabel, content: Queued<S>) {
        let head = self.encoder.begin_part(label);
        let closing = self.encoder.clone().finish();
        self.queue.pop_back();
        self.queue
            .extend([Queued::Bytes(head), content, Queued::Bytes(closing)]);
    }

    fn front(&mut self) -> io::Result<Option<&mut Queued<S>>> {
        if self.failed {
            return Err(io::Error::other("an earlier part of this body failed"));
        }
        while matches!(self.queue.front(), Some(Queued::Bytes(bytes)) if bytes.is_empty()) {
            self.queue.pop_front();
        }
        Ok(self.queue.front_mut())
    }

    /// Accounts for `count` bytes from the source in front; zero is its end.
    fn source_gave(&mut self, count: usize) -> io::Result<()> {
        if let Some(Queued::Source {
            left: Some(left), ..
        }) = self.queue.front_mut()
        {
            let mut fail = |kind, how| {
                self.failed = true;
                let message = format!("a part's content is {how} than its stated length");
                Err(io::Error::new(kind, message))
            };
            match left.checked_sub(count as u64) {
                None => return fail(io::ErrorKind::InvalidData, "longer"),
                Some(1..) if count == 0 => return fail(io::ErrorKind::UnexpectedEof, "shorter"),
                Some(rest) => *left = rest,
            }
        }
        if count == 0 {
            self.queue.pop_front();
        }
        Ok(())
    }
}

impl<S> Default for EncodedBody<S> {
    fn default() -> Self {
        Self::new()
    }
}

impl<S> fmt::Debug for EncodedBody<S> {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("EncodedBody")
            .field("content_length", &self.content_length())
            .finish_non_exhaustive()
    }
}

/// A form to send, as a [`Read`]. Add every part before the first read.
///
/// ```
/// use forebay_engine::form::ReadBody;
/// use forebay_engine::multipart::PartLabel;
///
/// let label = PartLabel::file("clip", "dawn.mp4").content_type("video/mp4")?;
/// let mut body = ReadBody::new()
///     .text("title", "Harbour at dawn")
///     .reader(&label, &b"frames"[..], Some(6));
///
/// assert!(body.content_type().starts_with("multipart/form-data; boundary="));
/// let announced = body.content_length();
/// let sent = std::io::copy(&mut body, &mut std::io::sink())?;
/// assert_eq!(announced, Some(sent));
/// # Ok::<(), Box<dyn std::error::Error>>(())
/// ```
pub type ReadBody<'a> = EncodedBody<Box<dyn Read + Send + 'a>>;

impl<'a> ReadBody<'a> {
    /// Adds a part whose content comes from `source`, which must give exactly `len` bytes if that
    /// is stated.
    #[must_use]
    pub fn reader(
        mut self,
        label: &PartLabel,
        source: impl Read + Send + 'a,
        len: Option<u64>,
    ) -> Self {
        let source: Box<dyn Read + Send> = Box::new(source);
        self.push(label, Queued::Source { source, left: len });
        self
    }

    /// Opens the file at `path` and adds it under its own name, as the field `name`.
    pub fn file(self, name: &str, path: impl AsRef<Path>) -> io::Result<Self> {
        let path = path.as_ref();
        let file = File::open(path)?;
        let metadata = file.metadata()?;
        let filename = path.file_name().unwrap_or_default().to_string_lossy();
        let len = metadata.is_file().then_some(metadata.len());
        Ok(self.reader(&PartLabel::file(name, &filename), file, len))
    }
}

impl Read for ReadBody<'_> {
    fn read(&mut self, buffer: &mut [u8]) -> io::Result<usize> {
        while !buffer.is_empty() {
            match self.front()? {
                None => break,
                Some(Queued::Bytes(bytes)) => {
                    let count = bytes.len().min(buffer.len());
                    bytes.copy_to_slice(&mut buffer[..count]);
                    return Ok(count);
                }
                Some(Queued::Source { source, .. }) => {
                    let count = source.read(buffer)?;
                    self.source_gave(count)?;
                    if count > 0 {
                        return Ok(count);
                    }
                }
            }
        }
        Ok(0)
    }
}

/// A form to send, as a [`Stream`] of [`Bytes`] that passes contents on without copying them.
/// It fits the streaming bodies of hyper, axum and reqwest. Add every part before the first
/// poll.
///
/// ```
/// use std::pin::Pin;
/// use std::task::{Context, Poll, Waker};
///
/// use forebay_engine::form::StreamBody;
/// use forebay_engine::multipart::PartLabel;
/// use futures_core::Stream;
///
/// let mut body = StreamBody::new()
///     .text("title", "Harbour at dawn")
///     .bytes(&PartLabel::file("clip", "dawn.mp4"), vec![0; 4096]);
/// let announced = body.content_length();
///
/// // An HTTP client does this part.
/// let mut context = Context::from_waker(Waker::noop());
/// let mut sent = 0;
/// while let Poll::Ready(Some(bytes)) = Pin::new(&mut body).poll_next(&mut context) {
///     sent += bytes?.len() as u64;
/// }
/// assert_eq!(announced, Some(sent));
/// # Ok::<(), std::io::Error>(())
/// ```
pub type StreamBody<'a> = EncodedBody<Pin<Box<dyn Stream<Item = io::Result<Bytes>> + Send + 'a>>>;

impl<'a> StreamBody<'a> {
    /// Adds a part whose content comes from `source`, which must give exactly `len` bytes if that
    /// is stated.
    #[must_use]
    pub fn stream(
        mut self,
        label: &PartLabel,
        source: impl Stream<Item = io::Result<Bytes>> + Send + 'a,
        len: Option<u64>,
    ) -> Self {
        let source = Box::pin(source) as _;
        self.push(label, Queued::Source { source, left: len });
        self
    }
}

impl Stream for StreamBody<'_> {
    type Item = io::Result<Bytes>;

    fn poll_next(self: Pin<&mut Self>, context: &mut Context<'_>) -> Poll<Option<Self::Item>> {
        let body = self.get_mut();
        loop {
            let next = match body.front()? {
                None => return Poll::Ready(None),
                Some(Queued::Bytes(bytes)) => return Poll::Ready(Some(Ok(std::mem::take(bytes)))),
                Some(Queued::Source { source, .. }) => ready!(source.as_mut().poll_next(context)),
            };
            match next {
                None => body.source_gave(0)?,
                Some(Ok(bytes)) if bytes.is_empty() => {}
                Some(Ok(bytes)) => {
                    body.source_gave(bytes.len())?;
                    return Poll::Ready(Some(Ok(bytes)));
                }
                Some(Err(error)) => {
                    body.failed = true;
                    return Poll::Ready(Some(Err(error)));
                }
            }
        }
    }
}
