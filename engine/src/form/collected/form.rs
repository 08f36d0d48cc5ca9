//! The collected form: a whole body read at once, from a reader, a stream or a slice.

use std::{borrow::Cow, error, io::Read, slice, vec};

use bytes::Bytes;
use futures_core::Stream;
use serde::de::DeserializeOwned;

use super::deserialize;
use super::entry::Entry;
use super::part_buffer::PartBuffer;
use crate::form::readers::options::Options;
use crate::form::readers::pull::{Pull, Rejected};
use crate::form::readers::source::{BodySource, StreamSource, buffered, now};
use crate::form::rules::decoder::Decoder;
use crate::form::rules::transfer::unescape_hex;
use crate::multipart::{ContentType, Error, ErrorKind, URLENCODED, quoted};

/// All the parts of a `multipart/*` or `application/x-www-form-urlencoded` body, in the order sent.
///
/// Small parts are kept in memory and large ones in temporary files: see [`Options`].
///
/// ```
/// use forebay_engine::form::{Form, Limits};
///
/// let body = "title=Harbour+at+dawn&tag=sea&tag=boats";
/// let form = Form::parse(body, "application/x-www-form-urlencoded", Limits::default())?;
/// assert_eq!(form.text("title")?, "Harbour at dawn");
/// assert_eq!(form.get_all("tag").count(), 2);
/// # Ok::<(), forebay_engine::form::Error>(())
/// ```
#[derive(Clone, Debug, Default)]
pub struct Form {
    entries: Vec<Entry>,
    rejected: Vec<Rejected>,
    preamble: Vec<u8>,
    /// The `start` parameter of `multipart/related`.
    start: Option<String>,
}

impl Form {
    /// Reads `body` to its end.
    pub fn read(
        body: impl Read,
        content_type: impl AsRef<[u8]>,
        options: impl Into<Options>,
    ) -> Result<Self, Error> {
        now(Self::collect(
            buffered(body),
            content_type.as_ref(),
            options.into(),
        ))
    }

    /// Reads a stream to its end. The future is `Send` if the arguments are.
    ///
    /// Temporary files get plain blocking writes. Where their disk may be slow, use a
    /// [`StreamReader`](crate::form::StreamReader) with your runtime's own file type.
    pub async fn read_stream<B, E>(
        body: impl Stream<Item = Result<B, E>>,
        content_type: impl AsRef<[u8]>,
        options: impl Into<Options>,
    ) -> Result<Self, Error>
    where
        B: Into<Bytes>,
        E: Into<Box<dyn error::Error + Send + Sync>>,
    {
        Self::collect(
            StreamSource::new(body),
            content_type.as_ref(),
            options.into(),
        )
        .await
    }

    /// Parses a body that is in memory. Its parts stay in memory, whatever their size.
    pub fn parse(
        body: impl AsRef<[u8]>,
        content_type: impl AsRef<[u8]>,
        options: impl Into<Options>,
    ) -> Result<Self, Error> {
        let options = for_slice(body.as_ref(), options.into());
        now(Self::collect(body.as_ref(), content_type.as_ref(), options))
    }

    /// Parses a multipart body whose `Content-Type` is not known, taking the boundary from its
    /// first line that is not blank. A part with no name is a file.
    ///
    /// ```
    /// use forebay_engine::form::{Form, Limits};
    ///
    /// let body = "--x1\nContent-Disposition: form-data; name=a\n\n1\n--x1--\n";
    /// assert_eq!(Form::parse_untyped(body, Limits::default())?.text("a")?, "1");
    /// # Ok::<(), forebay_engine::form::Error>(())
    /// ```
    pub fn parse_untyped(
        body: impl AsRef<[u8]>,
        options: impl Into<Options>,
    ) -> Result<Self, Error> {
        let body = body.as_ref();
        if body.is_empty() {
            return Ok(Self::default());
        }
        let options = for_slice(body, options.into());
        let decoder = Decoder::with_boundary(first_boundary(body)?, options.limits.clone())?;
        now(Self::collect_parts(body, decoder, options))
    }

    /// The first part with this name.
    pub fn get(&self, name: &str) -> Option<&Entry> {
        self.iter().find(|entry| entry.name() == name)
    }

    /// Every part with this name, in the order sent.
    pub fn get_all(&self, name: &str) -> impl Iterator<Item = &Entry> {
        self.iter().filter(move |entry| entry.name() == name)
    }

    /// The text of the first part with this name. Fails with `invalid_form` if there is none.
    pub fn text(&self, name: &str) -> Result<Cow<'_, str>, Error> {
        let missing =
            || ErrorKind::InvalidForm.error(format!("the form has no field {}", quoted(name)));
        self.get(name).ok_or_else(missing)?.text()
    }

    /// All fields and files, in the order sent.
    pub fn iter(&self) -> slice::Iter<'_, Entry> {
        self.entries.iter()
    }

    /// The files, in the order sent.
    pub fn files(&self) -> impl Iterator<Item = &Entry> {
        self.iter().filter(|entry| entry.is_file())
    }

    /// The root of a `multipart/related` body: the part that the `start` parameter names, or the
    /// first if there is no such parameter.
    pub fn root(&self) -> Option<&Entry> {
        match &self.start {
            Some(id) => self.by_content_id(id),
            None => self.entries.first(),
        }
    }

    /// The part with this `Content-ID`, given as `<id>`, as `id` or as the URL `cid:id`.
    pub fn by_content_id(&self, id: &str) -> Option<&Entry> {
        let bare = |id: &str| id.trim_matches(['<', '>']).as_bytes().to_vec();
        let wanted = match id.split_at_checked(4) {
            Some((scheme, id)) if scheme.eq_ignore_ascii_case("cid:") => {
                unescape_hex(id.as_bytes(), b'%', b' ')
            }
            _ => bare(id),
        };
        self.iter()
            .find(|entry| entry.content_id().is_some_and(|id| bare(id) == wanted))
    }

    /// The text before the first delimiter line.
    pub fn preamble(&self) -> &[u8] {
        &self.preamble
    }

    /// The files skipped under [`OnReject::Skip`](crate::form::OnReject::Skip).
    pub fn rejected(&self) -> &[Rejected] {
        &self.rejected
    }

    /// Fills a struct or a map from the parts' names. Fails with `invalid_form`, naming the field.
    ///
    /// | member | filled from |
    /// |---|---|
    /// | string, number, `char`, unit enum | the part's text |
    /// | `bool` | `true`, `on`, `yes` or `1`; `false`, `off`, `no` or `0` |
    /// | [`Entry`] | the part itself, which is how a file is taken |
    /// | struct, map | the part's text as JSON |
    /// | `Vec<T>` | every part of that name, or one field that is a JSON array and labelled as JSON |
    /// | `Vec<u8>` | a file's bytes |
    /// | `Option<T>` | `None` if the part is absent or is an empty field |
    ///
    /// A repeated name fills only a sequence. Browsers send nothing for an unticked box or an empty
    /// list, so such members need `#[serde(default)]`. Under `#[serde(flatten)]` every field is a
    /// string and an `Entry` cannot be taken.
    ///
    /// ```
    /// use forebay_engine::form::{Entry, Form, Limits};
    ///
    /// #[derive(serde::Deserialize)]
    /// struct Upload {
    ///     year: u16,
    ///     photo: Entry,
    /// }
    ///
    /// let body = "--B\nContent-Disposition: form-data; name=year\n\n1999\n\
    ///             --B\nContent-Disposition: form-data; name=photo; filename=a.jpg\n\n...\n--B--";
    /// let upload: Upload = Form::parse_untyped(body, Limits::default())?.deserialize()?;
    /// assert_eq!((upload.year, upload.photo.filename()), (1999, Some("a.jpg")));
    /// # Ok::<(), forebay_engine::form::Error>(())
    /// ```
    pub fn deserialize<T: DeserializeOwned>(&self) -> Result<T, Error> {
        deserialize::from_entries(&self.entries)
    }

    /// As `deserialize`, on the thread for files if it may have to read one.
    #[cfg(feature = "axum")]
    pub(crate) async fn into_typed<T: DeserializeOwned + Send + 'static>(self) -> Result<T, Error> {
        let spilled = self.iter().find(|entry| entry.path().is_some());
        match spilled.map(|entry| entry.disk) {
            Some(disk) => disk.run(move || self.deserialize()).await,
            None => self.deserialize(),
        }
    }

    async fn collect(
        source: impl BodySource,
        header: &[u8],
        options: Options,
    ) -> Result<Self, Error> {
        let content_type = ContentType::new(header);
        if !content_type.is_multipart() && !content_type.is(URLENCODED) {
            return Err(ErrorKind::UnsupportedMediaType.error(format!(
                "the Content-Type {} is neither multipart nor {URLENCODED}",
                quoted(header)
            )));
        }
        let decoder = Decoder::form(header, options.limits.clone(), 0)?;
        let form = Self::collect_parts(source, decoder, options).await?;
        let start = content_type.parameter("start");
        Ok(Self {
            start: start.map(|id| String::from_utf8_lossy(&id).into_owned()),
            ..form
        })
    }

    async fn collect_parts(
        source: impl BodySource,
        decoder: Decoder,
        options: Options,
    ) -> Result<Self, Error> {
        let mut buffer = PartBuffer::new(&options);
        let mut pull = Pull::new(source, decoder, options)?;
        let mut entries = Vec::new();
        while pull.next_part().await? {
            let end = loop {
                match pull.next_bytes().await {
                    Ok(Some(lent)) => buffer.write(lent).await?,
                    end => break end.map(drop),
                }
            };
            match end {
                Ok(()) => entries.push(buffer.finish(pull.keep_head()?).await?),
                Err(_) if pull.part_was_cut() => buffer.discard(),
                Err(error) => return Err(error),
            }
        }
        Ok(Self {
            entries,
            preamble: pull.preamble().to_vec(),
            rejected: pull.rejected,
            start: None,
        })
    }
}

fn for_slice(body: &[u8], options: Options) -> Options {
    options
        .content_length(body.len() as u64)
        .memory_threshold(usize::MAX)
        .max_memory(usize::MAX)
}

fn first_boundary(body: &[u8]) -> Result<&[u8], Error> {
    let text = body.trim_ascii();
    let line = text.split(|&byte| byte == b'\n').next().unwrap_or_default();
    let boundary = line.trim_ascii_end().strip_prefix(b"--").ok_or_else(|| {
        ErrorKind::MissingBoundary.error(format!(
            "no Content-Type is known, and the body's first line {} is not a delimiter",
            quoted(line)
        ))
    })?;
    // A line with nothing after it can only be the closing delimiter of a form with no parts.
    Ok(boundary
        .strip_suffix(b"--")
        .filter(|_| line == text)
        .unwrap_or(boundary))
}

impl IntoIterator for Form {
    type Item = Entry;
    type IntoIter = vec::IntoIter<Entry>;

    fn into_iter(self) -> Self::IntoIter {
        self.entries.into_iter()
    }
}

impl<'a> IntoIterator for &'a Form {
    type Item = &'a Entry;
    type IntoIter = slice::Iter<'a, Entry>;

    fn into_iter(self) -> Self::IntoIter {
        self.iter()
    }
}
