//! One page of a folder's entries, by name.
//!
//! A folder has no order on disk, so each page takes one pass over all its names, and keeps only
//! the first of them.

use std::collections::BinaryHeap;
use std::io;
use std::time::SystemTime;

use rustix::fs::FileType;
use serde::Serialize;

use super::tree::{Tree, is_unreachable};
use crate::io::{Area, Dir};
use crate::store::fingerprint::modified;
use crate::store::{FileInfo, Labels, StorePath};

/// A page of a folder, from [`Request::list`](crate::Request::list). It serialises to the JSON of
/// docs/http.md.
#[derive(Clone, Debug, Default, Serialize)]
pub struct Listing {
    entries: Vec<ListingEntry>,
    next: Option<String>,
}

/// A file or folder in a [`Listing`].
#[derive(Clone, Debug, Serialize)]
pub struct ListingEntry {
    name: String,
    kind: &'static str,
    size: Option<u64>,
    #[serde(serialize_with = "as_date")]
    modified: SystemTime,
    url: String,
    #[serde(flatten)]
    labels: Labels,
}

fn as_date<S: serde::Serializer>(time: &SystemTime, serializer: S) -> Result<S::Ok, S::Error> {
    serializer.collect_str(&humantime::format_rfc3339_millis(*time))
}

impl Listing {
    /// In the order of their names' bytes.
    pub fn entries(&self) -> &[ListingEntry] {
        &self.entries
    }

    /// The name that the next page comes after, if there is one.
    pub fn next(&self) -> Option<&str> {
        self.next.as_deref()
    }
}

impl ListingEntry {
    /// Its name within the folder.
    pub fn name(&self) -> &str {
        &self.name
    }

    /// A file's length, and `None` for a folder.
    pub fn size(&self) -> Option<u64> {
        self.size
    }

    /// When it was last written.
    pub fn modified(&self) -> SystemTime {
        self.modified
    }

    /// Its link, made from [`Builder::files_url`](crate::Builder::files_url). A folder's ends in a slash.
    pub fn url(&self) -> &str {
        &self.url
    }

    /// What a file came with, where its name in the folder does not tell that.
    pub fn labels(&self) -> &Labels {
        &self.labels
    }
}

pub(crate) struct ListingQuery {
    pub(crate) folder: Option<StorePath>,
    pub(crate) after: String,
    pub(crate) limit: usize,
    pub(crate) files_url: String,
}

impl ListingQuery {
    /// `None` if there is no such folder. Blocks.
    pub(crate) fn run(&self, files: &Area) -> io::Result<Option<Listing>> {
        let folder = self.folder.as_ref().map_or("", StorePath::as_str);
        match Tree::new(files)
            .folder(folder)
            .and_then(|dir| self.read(dir))
        {
            Err(error) if is_unreachable(&error) => Ok(folder.is_empty().then(Listing::default)),
            other => other.map(Some),
        }
    }

    fn read(&self, dir: &Dir) -> io::Result<Listing> {
        // One more shows that there is another page.
        let mut first = BinaryHeap::<String>::new();
        dir.each_name(|name, kind| {
            let is_wanted = |name: &&str| {
                *name > self.after.as_str()
                    && (first.len() <= self.limit
                        || first.peek().is_some_and(|last| *name < last.as_str()))
                    && matches!(
                        kind,
                        FileType::RegularFile | FileType::Directory | FileType::Unknown
                    )
                    && self.path_of(name).is_some()
            };
            if let Some(name) = name.to_str().filter(is_wanted) {
                first.push(name.to_owned());
                if first.len() - 1 > self.limit {
                    first.pop();
                }
            }
        })?;
        let mut names = first.into_sorted_vec();
        let has_more = names.len() > self.limit;
        names.truncate(self.limit);
        let next = names.last().filter(|_| has_more).cloned();
        let entries = names
            .into_iter()
            .filter_map(|name| self.entry(dir, name).transpose());
        Ok(Listing {
            entries: entries.collect::<io::Result<_>>()?,
            next,
        })
    }

    /// `None` for a name that no URL could reach.
    fn path_of(&self, name: &str) -> Option<StorePath> {
        let path = match &self.folder {
            Some(folder) => format!("{folder}/{name}"),
            None => name.to_owned(),
        };
        StorePath::checked(path).ok()
    }

    /// `None` if it has gone, or is a link or the like.
    fn entry(&self, dir: &Dir, name: String) -> io::Result<Option<ListingEntry>> {
        let (Some(stat), Some(path)) = (dir.stat(&name)?, self.path_of(&name)) else {
            return Ok(None);
        };
        let (kind, size, end) = match FileType::from_raw_mode(stat.st_mode) {
            FileType::RegularFile => ("file", Some(stat.st_size as u64), ""),
            FileType::Directory => ("folder", None, "/"),
            _ => return Ok(None),
        };
        let mut labels = Labels::default();
        if size.is_some() {
            // One that cannot be read is listed all the same.
            let info = dir.open_to_read(&name).and_then(FileInfo::of);
            labels = info.map(|info| info.labels).unwrap_or_default();
            labels.filename = Some(labels.name(&path))
                .filter(|&sent| sent != name)
                .map(str::to_owned);
        }
        Ok(Some(ListingEntry {
            labels,
            name,
            kind,
            size,
            modified: modified(&stat),
            url: path.url(&self.files_url) + end,
        }))
    }
}
