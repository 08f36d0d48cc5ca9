//! The pull reader over [`std::io::Read`].

use std::{
    fmt,
    future::poll_fn,
    io::{self, BufRead, BufReader, Read},
    ops::Deref,
    path::Path,
};

use super::options::Options;
use super::pull::{PartBytes, Pull, Rejected};
use super::source::{buffered, now};
use crate::form::rules::head::PartHead;
use crate::multipart::Error;

/// Reads a multipart body part by part from anything that implements [`Read`], in bounded memory.
///
/// ```
/// use forebay_engine::form::{Limits, Reader};
///
/// # let folder = tempfile::tempdir()?;
/// # let folder = folder.path();
/// let body = "--B\r\nContent-Disposition: form-data; name=title\r\n\r\nDawn\r\n\
///             --B\r\nContent-Disposition: form-data; name=clip; filename=a.txt\r\n\r\nhello\r\n\
///             --B--\r\n";
/// let content_type = "multipart/form-data; boundary=B";
/// let mut reader = Reader::new(body.as_bytes(), content_type, Limits::default())?;
/// while let Some(part) = reader.next_part()? {
///     match part.name() {
///         "title" => assert_eq!(part.text()?, "Dawn"),
///         "clip" => assert_eq!(part.save(folder.join("clip"))?, 5),
///         _ => {}
///     }
/// }
/// # Ok::<(), Box<dyn std::error::Error>>(())
/// ```
pub struct Reader<R> {
    pull: Pull<BufReader<R>>,
}

impl<R: Read> Reader<R> {
    /// A reader of `body`, which needs no buffering and must end where the body does.
    ///
    /// Fails unless `content_type` is `multipart/*` with a boundary.
    pub fn new(
        body: R,
        content_type: impl AsRef<[u8]>,
        options: impl Into<Options>,
    ) -> Result<Self, Error> {
        let pull = Pull::multipart(buffered(body), content_type.as_ref(), options.into())?;
        Ok(Self { pull })
    }

    /// The next field or file, after passing over whatever is unread of the last one.
    ///
    /// Only `None` shows that the body was complete. After an error, every call returns that error.
    pub fn next_part(&mut self) -> Result<Option<Part<'_, R>>, Error> {
        let begun = now(self.pull.next_part())?;
        Ok(begun.then_some(Part {
            pull: &mut self.pull,
            chunk: None,
            consumed: 0,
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

impl<R> fmt::Debug for Reader<R> {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("Reader").finish_non_exhaustive()
    }
}

/// A field or file of a [`Reader`]. It dereferences to its [`PartHead`] and reads as its bytes.
///
/// Under [`OnReject::Skip`](crate::form::OnReject::Skip), reading a file that proves too large fails with
/// [`FileTooLarge`](crate::form::ErrorKind::FileTooLarge), and the reader can still go on to the next part.
pub struct Part<'r, R> {
    pull: &'r mut Pull<BufReader<R>>,
    chunk: Option<PartBytes>,
    /// How much of the chunk has been read.
    consumed: usize,
}

impl<R: Read> Part<'_, R> {
    /// The rest of the part, in memory. A file must be within
    /// [`max_loaded_size`](crate::form::Limits::max_loaded_size), here and for its text.
    pub fn bytes(mut self) -> Result<Vec<u8>, Error> {
        self.gather()
    }

    /// The rest of the part as text, in the charset that the part or its form declares.
    pub fn text(mut self) -> Result<String, Error> {
        let charsets = self.charsets;
        Ok(charsets.owned_text(self.gather()?))
    }

    /// The rest of the part as text in the charset with this label, whatever the part declares.
    pub fn text_with_charset(mut self, label: &str) -> Result<String, Error> {
        let charsets = self.charsets.overridden(label)?;
        Ok(charsets.owned_text(self.gather()?))
    }

    /// Writes the rest of the part to `path`, replacing any file there, and gives its size.
    ///
    /// The file appears whole or, on an error, not at all. It is not synced.
    pub fn save(self, path: impl AsRef<Path>) -> Result<u64, Error> {
        let first = self.unread().to_vec();
        now(self.pull.save(first, path.as_ref()))
    }

    fn gather(&mut self) -> Result<Vec<u8>, Error> {
        let first = self.unread().to_vec();
        now(self.pull.gather(first))
    }

    fn unread(&self) -> &[u8] {
        self.chunk
            .as_ref()
            .map_or(&[], |chunk| &self.pull.bytes(chunk)[self.consumed..])
    }
}

impl<R: Read> BufRead for Part<'_, R> {
    fn fill_buf(&mut self) -> io::Result<&[u8]> {
        if self.unread().is_empty() {
            (self.chunk, self.consumed) = (None, 0);
            self.chunk = now(poll_fn(|cx| self.pull.poll_chunk(cx)))?;
        }
        Ok(self.unread())
    }

    fn consume(&mut self, amount: usize) {
        self.consumed += amount.min(self.unread().len());
    }
}

/// An error holds an [`Error`], which [`io::Error::downcast`] gives back.
impl<R: Read> Read for Part<'_, R> {
    fn read(&mut self, buffer: &mut [u8]) -> io::Result<usize> {
        let len = self.fill_buf()?.read(buffer)?;
        self.consume(len);
        Ok(len)
    }
}

impl<R> Deref for Part<'_, R> {
    type Target = PartHead;

    fn deref(&self) -> &PartHead {
        self.pull.head()
    }
}

impl<R> fmt::Debug for Part<'_, R> {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_tuple("Part").field(self.pull.head()).finish()
    }
}
