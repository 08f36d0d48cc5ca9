//! A `Content-Type` value: its media type, and the boundary and charset that it names.

use std::borrow::Cow;

use super::{
    error::{Error, ErrorKind, quoted},
    parameters::Parameters,
};

pub(crate) const URLENCODED: &str = "application/x-www-form-urlencoded";
/// The type that says nothing of a file.
pub(crate) const OCTET_STREAM: &str = "application/octet-stream";

#[derive(Clone, Copy)]
pub(crate) struct ContentType<'a>(&'a [u8]);

impl<'a> ContentType<'a> {
    pub(crate) fn new(header: &'a [u8]) -> Self {
        Self(header.trim_ascii())
    }

    /// `type/subtype` as sent, without parameters.
    pub(crate) fn essence(self) -> &'a [u8] {
        let ends = |byte: &u8| matches!(byte, b';' | b',' | b' ' | b'\t');
        self.0.split(ends).next().unwrap_or_default()
    }

    pub(crate) fn is(self, essence: &str) -> bool {
        self.essence().eq_ignore_ascii_case(essence.as_bytes())
    }

    pub(crate) fn starts_with(self, prefix: &str) -> bool {
        let start = self.0.get(..prefix.len());
        start.is_some_and(|start| start.eq_ignore_ascii_case(prefix.as_bytes()))
    }

    pub(crate) fn ends_with(self, suffix: &str) -> bool {
        let end = self.essence().rchunks(suffix.len()).next();
        end.is_some_and(|end| end.eq_ignore_ascii_case(suffix.as_bytes()))
    }

    pub(crate) fn is_multipart(self) -> bool {
        self.starts_with("multipart/")
    }

    /// A value is `None` if its quote never closes.
    fn values(self, name: &str) -> impl Iterator<Item = Option<Cow<'a, [u8]>>> {
        Parameters::of_content_type(self.0)
            .filter(|parameter| parameter.name.eq_ignore_ascii_case(name.as_bytes()))
            .map(|parameter| parameter.value)
    }

    pub(crate) fn has_parameter(self, name: &str) -> bool {
        self.values(name).next().is_some()
    }

    pub(crate) fn parameter(self, name: &str) -> Option<Cow<'a, [u8]>> {
        self.values(name).next()?
    }

    pub(crate) fn boundary(self) -> Result<Cow<'a, [u8]>, Error> {
        if !self.is_multipart() {
            return Err(ErrorKind::UnsupportedMediaType.error(format!(
                "the Content-Type {} is not multipart",
                quoted(self.0)
            )));
        }
        let mut found: Option<Cow<'a, [u8]>> = None;
        for value in self.values("boundary") {
            let value = value.ok_or_else(|| {
                ErrorKind::InvalidBoundary
                    .error("the boundary in Content-Type has no closing quote")
            })?;
            if let Some(first) = found.as_ref().filter(|first| **first != value) {
                return Err(ErrorKind::InvalidBoundary.error(format!(
                    "Content-Type names two different boundaries, {} and {}",
                    quoted(first),
                    quoted(value)
                )));
            }
            found = Some(value);
        }
        found.ok_or_else(|| {
            ErrorKind::MissingBoundary.error(format!(
                "the Content-Type {} has no boundary; setting the header by hand usually causes \
                 this, so leave it to the HTTP client, which adds the boundary",
                quoted(self.0)
            ))
        })
    }
}
