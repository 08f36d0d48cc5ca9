//! A path below `files/`. Holding one is the proof that its text cannot lead anywhere else.

use std::fmt;

use serde::{Deserialize, Deserializer, Serialize};

use crate::api::{Problem, ProblemKind};
use crate::http::{decode_segment, encode_path};

pub(crate) const MAX_NAME: usize = 255;
/// Leaves room for a folder before it within `PATH_MAX`, and for a prefix within an S3 key.
pub(super) const MAX_PATH: usize = 900;
const EMPTY: &str =
    "the path is empty, or has an empty segment from a leading, trailing or doubled slash";

fn invalid(fault: impl Into<String>) -> Problem {
    Problem::of(ProblemKind::InvalidPath, fault)
}

pub(super) fn too_long() -> Problem {
    invalid(format!("the path is longer than {MAX_PATH} bytes"))
}

/// The path of a file or folder in the store, relative to its `files/` folder.
///
/// It is UTF-8 of at most 900 bytes, with `/` between segments of 1 to 255 bytes, and has no
/// control character and no `.` or `..` segment.
#[derive(Clone, PartialEq, Eq, Hash, PartialOrd, Ord, Serialize)]
#[serde(transparent)]
pub struct StorePath(String);

impl StorePath {
    /// Takes `path` as it is, or refuses it with a 400.
    pub fn new(path: &str) -> Result<Self, Problem> {
        Self::checked(path.to_owned())
    }

    /// Decodes the percent-encoded tail of a URL's path, or refuses it with a 400.
    pub fn from_url(encoded: &str) -> Result<Self, Problem> {
        let path = decode_segment(encoded).ok_or_else(|| invalid("the path is not UTF-8"))?;
        if path.matches('/').count() != encoded.matches('/').count() {
            return Err(invalid("the path has an encoded slash"));
        }
        Self::new(&path)
    }

    pub(crate) fn checked(path: String) -> Result<Self, Problem> {
        for segment in path.split('/') {
            return Err(invalid(match segment {
                "" => EMPTY.into(),
                "." | ".." => "the path has a `.` or `..` segment".into(),
                _ if segment.len() > MAX_NAME => {
                    format!("a segment of the path is longer than {MAX_NAME} bytes")
                }
                _ if segment.contains(char::is_control) => {
                    "the path has a control character".into()
                }
                _ => continue,
            }));
        }
        match path.len() > MAX_PATH {
            true => Err(too_long()),
            false => Ok(Self(path)),
        }
    }

    /// The path as text.
    pub fn as_str(&self) -> &str {
        &self.0
    }

    /// Whether this path is `folder` or lies below it. Only whole segments count.
    pub fn starts_with(&self, folder: &Self) -> bool {
        self.0
            .strip_prefix(&folder.0)
            .is_some_and(|rest| rest.is_empty() || rest.starts_with('/'))
    }

    /// The folder that it is in, unless that is the top.
    pub fn parent(&self) -> Option<Self> {
        let (folder, _) = self.0.rsplit_once('/')?;
        Some(Self(folder.to_owned()))
    }

    /// Whether it lies below `folder`, where `None` is the top.
    pub(crate) fn is_below(&self, folder: Option<&Self>) -> bool {
        folder.is_none_or(|folder| self != folder && self.starts_with(folder))
    }

    /// The folder, which is empty at the top, and the name in it.
    pub(crate) fn split(&self) -> (&str, &str) {
        self.0.rsplit_once('/').unwrap_or(("", &self.0))
    }

    /// The folders above it, outermost first.
    pub(crate) fn ancestors(&self) -> impl DoubleEndedIterator<Item = &str> {
        self.0.match_indices('/').map(|(at, _)| &self.0[..at])
    }

    pub(crate) fn url(&self, files_url: &str) -> String {
        let mut url = String::with_capacity(files_url.len() + self.0.len());
        url.push_str(files_url);
        url.extend(encode_path(&self.0));
        url
    }
}

impl fmt::Display for StorePath {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        self.0.fmt(f)
    }
}

impl fmt::Debug for StorePath {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        self.0.fmt(f)
    }
}

impl AsRef<std::path::Path> for StorePath {
    fn as_ref(&self) -> &std::path::Path {
        self.0.as_ref()
    }
}

impl<'de> Deserialize<'de> for StorePath {
    fn deserialize<D: Deserializer<'de>>(deserializer: D) -> Result<Self, D::Error> {
        Self::checked(String::deserialize(deserializer)?).map_err(serde::de::Error::custom)
    }
}
