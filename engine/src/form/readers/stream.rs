//! The pull reader over a stream of [`Bytes`]. It needs no particular runtime.

use std::{
    error, fmt,
    future::poll_fn,
    ops::Deref,
    path::Path,
    pin::Pin,
    task::{Context, Poll, ready},
};

use bytes::Bytes;
use futures_core::Stream;

use super::options::Options;
use super::pull::{PartBytes, Pull, Rejected};
use super::source::StreamSource;
use crate::form::rules::head::PartHead;
use crate::multipart::Error;

/// Reads a multipart body part by part from a stream, such as the body of an axum or hyper request.
///
/// It polls the stream only when it has nothing left to hand on, so a slow consumer slows the
/// sender. It is `Send` if the stream is.
///
/// ```
/// use forebay_engine::form::{Error, Limits, StreamReader};
///
/// # tokio::runtime::Builder::new_current_thread().build().unwrap().block_on(async {
/// let body = futures_util::stream::iter(
///     ["--B\r\nContent-Disposition: form-data; name=f; filename=a\r\n\r\nhel", "lo\r\n--B--"]
///         .map(Ok::<_, std::io::Error>),
/// );
/// let content_type = "multipart/form-data; boundary=B";
/// let mut reader = StreamReader::new(body, content_type, Limits::default())?;
/// while let Some(mut part) = reader.next_part().await? {
///     let mut size = 0;
///     while let Some(chunk) = part.chunk().await? {
///         size += chunk.len();
///     }
///     assert_eq!((part.filename(), size), (Some("a"), 5));
/// }
/// # Ok::<(), Error>(()) }).unwrap();
/// ```
pub struct StreamReader<S> {
    pull: Pull<StreamSource<S>>,
}

impl<S, B, E> StreamReader<S>
where
    S: Stream<Item = Result<B, E>>,
    B: Into<Bytes>,
    E: Into<Box<dyn error::Error + Send + Sync>>,
{
    /// A reader of `body`. Fails unless `content_type` is `multipart/*` with a boundary.
    pub fn new(
        body: S,
        content_type: impl AsRef<[u8]>,
        options: impl Into<Options>,
    ) -> Result<Self, Error> {
        let pull = Pull::multipart(
            StreamSource::new(body),
            content_type.as_ref(),
            options.into(),
        )?;
        Ok(Self { pull })
    }

    /// The next field or file, after passing over whatever is unread of the last one.
    ///
    /// Only `None` shows that the body was complete. After an error, every call returns that error.
    /// Dropping the future loses no part.
    pub async fn next_part(&mut self) -> Result<Option<StreamPart<'_, S>>, Error> {
        let begun = self.pull.next_part().await?;
        Ok(begun.then_some(StreamPart {
            pull: &mut self.pull,
            failed: false,
        }))
    }

    /// The text before the first delimiter line. It is complete once a part has begun.
    pub fn preamble(&self) -> &[u8] {
        self.pull.preamble()
    }

    /// The files skipped so far under [`OnReject::Skip`](crate::form::OnReject::Skip).
    pub fn rejected(&self) -> &[Rejected] {
        &self.pull.rejected
    }
}

impl<S> fmt::Debug for StreamReader<S> {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("StreamReader").finish_non_exhaustive()
    }
}

/// A field or file of a [`StreamReader`]. It dereferences to its [`PartHead`] and is a [`Stream`]
/// of its bytes.
///
/// Under [`OnReject::Skip`](crate::form::OnReject::Skip), reading a file that proves too large fails with
/// [`FileTooLarge`](crate::form::ErrorKind::FileTooLarge), and the reader can still go on to the next part.
pub struct StreamPart<'r, S> {
    pull: &'r mut Pull<StreamSource<S>>,
    /// As a `Stream` it has yielded its error, and ends rather than repeat it for ever.
    failed: bool,
}

impl<S, B, E> StreamPart<'_, S>
where
    S: Stream<Item = Result<B, E>>,
    B: Into<Bytes>,
    E: Into<Box<dyn error::Error + Send + Sync>>,
{
    /// The part's next bytes, or `None` at its end. Dropping the future loses none.
    ///
    /// They are a slice of the stream's own `Bytes`, not a copy, except for the few that were held
    /// back between two of those and for what was decoded from base64 or quoted-printable.
    pub async fn chunk(&mut self) -> Result<Option<Bytes>, Error> {
        poll_fn(|cx| self.poll_chunk(cx)).await
    }

    /// The rest of the part, in memory. A file must be within
    /// [`max_loaded_size`](crate::form::Limits::max_loaded_size), here and for its text.
    pub async fn bytes(self) -> Result<Bytes, Error> {
        Ok(self.pull.gather(Vec::new()).await?.into())
    }

    /// The rest of the part as text, in the charset that the part or its form declares.
    pub async fn text(self) -> Result<String, Error> {
        let charsets = self.charsets;
        Ok(charsets.owned_text(self.pull.gather(Vec::new()).await?))
    }

    /// The rest of the part as text in the charset with this label, whatever the part declares.
    pub async fn text_with_charset(self, label: &str) -> Result<String, Error> {
        let charsets = self.charsets.overridden(label)?;
        Ok(charsets.owned_text(self.pull.gather(Vec::new()).await?))
    }

    /// Writes the rest of the part to `path`, replacing any file there, and gives its size.
    ///
    /// The file appears whole or, on an error, not at all. It is not synced. If the reader came from
    /// an axum extractor, the runtime is not blocked. Otherwise the writes are plain blocking ones:
    /// where the disk may be slow, pass each [`chunk`](Self::chunk) to your runtime's own file type.
    pub async fn save(self, path: impl AsRef<Path>) -> Result<u64, Error> {
        self.pull.save(Vec::new(), path.as_ref()).await
    }

    fn poll_chunk(&mut self, cx: &mut Context<'_>) -> Poll<Result<Option<Bytes>, Error>> {
        let chunk = ready!(self.pull.poll_chunk(cx))?;
        Poll::Ready(Ok(chunk.map(|chunk| match chunk {
            PartBytes::Source(range) => self.pull.source.piece.slice(range),
            PartBytes::Held(_) => Bytes::copy_from_slice(self.pull.bytes(&chunk)),
        })))
    }
}

impl<S, B, E> Stream for StreamPart<'_, S>
where
    S: Stream<Item = Result<B, E>>,
    B: Into<Bytes>,
    E: Into<Box<dyn error::Error + Send + Sync>>,
{
    type Item = Result<Bytes, Error>;

    fn poll_next(mut self: Pin<&mut Self>, cx: &mut Context<'_>) -> Poll<Option<Self::Item>> {
        if self.failed {
            return Poll::Ready(None);
        }
        let chunk = ready!(self.poll_chunk(cx));
        self.failed = chunk.is_err();
        Poll::Ready(chunk.transpose())
    }
}

impl<S> Deref for StreamPart<'_, S> {
    type Target = PartHead;

    fn deref(&self) -> &PartHead {
        self.pull.head()
    }
}

impl<S> fmt::Debug for StreamPart<'_, S> {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_tuple("StreamPart").field(self.pull.head()).finish()
    }
}
