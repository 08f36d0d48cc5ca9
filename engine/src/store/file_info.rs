//! What a download says of a file, and the labels that a file remembers from its upload.
//!
//! Labels lie in an extended attribute, so they move with the file. The attribute also has the file's
//! size and time, which makes it void once the file is edited. Most files need none: their path tells
//! their name and type.

use std::collections::BTreeMap;
use std::fmt::Write;
use std::io;
use std::os::fd::AsFd;
use std::time::SystemTime;

use rustix::fs::Stat;
use serde::{Deserialize, Serialize};

use super::fingerprint::{Fingerprint, modified};
use super::path::store_path::MAX_NAME;
use super::path::template::{fit, split_extension};
use super::{StorePath, StoredFile};
use crate::http::{Validators, is_coding, last_modified, type_beyond_name};
use crate::io::{File, read_attribute};

/// docs/store-format.md specifies its value, `[size, [seconds, nanoseconds], labels]`. That is an
/// array so that it more often fits in the inode.
const ATTRIBUTE: &str = "user.forebay";

/// One version of a file, for [`Reply::for_download`](crate::Reply::for_download).
#[derive(Clone, Debug, Default)]
#[non_exhaustive]
pub struct FileInfo {
    /// Its length in bytes.
    pub size: u64,
    /// With its quotes.
    pub etag: String,
    /// When it was last written, if that is known.
    pub modified: Option<SystemTime>,
    /// What it came with.
    pub labels: Labels,
}

/// What a file came with, where its path does not tell that.
#[serde_with::skip_serializing_none]
#[derive(Clone, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
#[serde(default)]
#[non_exhaustive]
pub struct Labels {
    /// The client's name for it.
    pub filename: Option<String>,
    /// The type that the client declared. A download has it only if no browser runs that type.
    pub content_type: Option<String>,
    /// The `Content-Encoding` that it is stored in.
    pub content_encoding: Option<String>,
    /// As in a receipt.
    #[serde(skip_serializing_if = "BTreeMap::is_empty")]
    pub checksums: BTreeMap<String, String>,
}

impl FileInfo {
    /// For a file that is kept elsewhere. `etag` includes its quotes.
    pub fn new(size: u64, etag: impl Into<String>) -> Self {
        Self {
            size,
            etag: etag.into(),
            ..Self::default()
        }
    }

    /// What a download says of an open file of the store. Blocks.
    pub fn of(file: impl AsFd) -> io::Result<Self> {
        Self::labelled(&file, &rustix::fs::fstat(&file)?)
    }

    pub(super) fn labelled(file: impl AsFd, stat: &Stat) -> io::Result<Self> {
        Ok(Self {
            labels: Labels::read(file, stat)?,
            ..Self::unlabelled(stat)
        })
    }

    /// A stored file never changes, and one that replaces it has a later time.
    pub(super) fn unlabelled(stat: &Stat) -> Self {
        let (inode, seconds, nanos, size) =
            (stat.st_ino, stat.st_mtime, stat.st_mtime_nsec, stat.st_size);
        let mut etag = String::with_capacity(48);
        let _ = write!(etag, "\"{inode:x}-{seconds:x}.{nanos:x}-{size:x}\"");
        Self {
            modified: Some(modified(stat)),
            ..Self::new(size as u64, etag)
        }
    }

    pub(crate) fn validators(&self) -> Validators<'_> {
        Validators {
            etag: &self.etag,
            modified: self.modified.map(last_modified),
            shares_date: false,
        }
    }
}

impl Labels {
    /// Those that a receipt's entry calls for.
    pub fn of(file: &StoredFile) -> Self {
        let filename = file.filename();
        // An application that has chosen the path's extension has said what kind of file it is.
        let own = split_extension(file.path.split().1).1;
        let fits_path = own.is_empty()
            || own.eq_ignore_ascii_case(split_extension(filename).1)
            || own == filename;
        Self {
            filename: (!filename.is_empty() && fits_path && filename != name_in(&file.path))
                .then(|| fit(filename, "", MAX_NAME)),
            content_type: type_beyond_name(file.path.split().1, file.content_type()),
            content_encoding: file
                .content_encoding()
                .filter(|value| is_coding(value))
                .map(str::to_owned),
            checksums: file.checksums.clone().unwrap_or_default(),
        }
    }

    /// The name that the file at `path` was sent with.
    pub(crate) fn name<'a>(&'a self, path: &'a StorePath) -> &'a str {
        self.filename.as_deref().unwrap_or_else(|| name_in(path))
    }

    /// About the bytes that they take. A tree has room for a dozen entries from its first.
    pub(super) fn memory(&self) -> usize {
        let texts = [&self.filename, &self.content_type, &self.content_encoding];
        let sums = self.checksums.iter().flat_map(|(name, sum)| [name, sum]);
        let texts = texts.into_iter().flatten().chain(sums);
        let tree = self.checksums.len().next_multiple_of(12) * size_of::<[String; 2]>();
        size_of::<Self>() + tree + texts.map(|text| text.len() + 16).sum::<usize>()
    }

    /// `stat` is that of `file`, which must not be written to again.
    pub(super) fn write(&self, file: &File, stat: &Stat) -> io::Result<()> {
        let since = modified(stat).duration_since(SystemTime::UNIX_EPOCH);
        let time = since.map_or((0, 0), |since| (since.as_secs(), since.subsec_nanos()));
        let attribute = (stat.st_size as u64, time, self);
        file.set_attribute(ATTRIBUTE, &serde_json::to_vec(&attribute)?)
    }

    pub(super) fn read(file: impl AsFd, stat: &Stat) -> io::Result<Self> {
        let valid = |value: Vec<u8>| {
            let (size, since, labels) = serde_json::from_slice(&value).ok()?;
            let modified = SystemTime::UNIX_EPOCH.checked_add(since)?;
            Fingerprint { size, modified }
                .matches(Fingerprint::of(stat)?)
                .then_some(labels)
        };
        Ok(read_attribute(file, ATTRIBUTE)?
            .and_then(valid)
            .unwrap_or_default())
    }
}

/// Tells a file from every other that its file system has had, whatever its name.
pub(super) fn inode_mark(stat: &Stat) -> String {
    FileInfo::unlabelled(stat).etag.trim_matches('"').to_owned()
}

/// A file's name without the request's id, which the default name template puts before it.
fn name_in(path: &StorePath) -> &str {
    let name = path.split().1;
    let is_id = |text: &str| {
        !text.bytes().any(|byte| byte.is_ascii_lowercase()) && ulid::Ulid::from_string(text).is_ok()
    };
    match name.split_once('-') {
        Some((id, rest)) if !rest.is_empty() && is_id(id) => rest,
        _ => name,
    }
}
