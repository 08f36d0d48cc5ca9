//! One page of a folder's entries, by name.

use std::io;
use std::time::SystemTime;

use rustix::fs::FileType;
use serde::Serialize;

use super::names::Indexes;
use super::tree::{Tree, is_unreachable};
use crate::io::{Area, Dir};
use crate::store::fingerprint::modified;
use crate::store::{Labels, StorePath};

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
    pub(crate) fn run(&self, files: &Area, indexes: &Indexes) -> io::Result<Option<Listing>> {
        let folder = self.folder.as_ref().map_or("", StorePath::as_str);
        match Tree::new(files)
            .folder(folder)
            .and_then(|dir| self.read(dir, indexes))
        {
            Err(error) if is_unreachable(&error) => Ok(folder.is_empty().then(Listing::default)),
            other => other.map(Some),
        }
    }

    fn read(&self, dir: &Dir, indexes: &Indexes) -> io::Result<Listing> {
        // One more shows that there is another page.
        let wanted = self.limit.saturating_add(1);
        let mut entries = (indexes.names_after(dir, &self.after, wanted))
            .filter_map(|name| name.and_then(|name| self.entry(dir, name)).transpose())
            .take(wanted)
            .collect::<io::Result<Vec<_>>>()?;
        let has_more = entries.len() > self.limit;
        entries.truncate(self.limit);
        let last = entries.last().filter(|_| has_more);
        let next = last.map(|entry| entry.name.clone());
        Ok(Listing { entries, next })
    }

    /// `None` for a name that no URL could reach.
    fn path_of(&self, name: &str) -> Option<StorePath> {
        let path = match &self.folder {
            Some(folder) => [folder.as_str(), "/", name].concat(),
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
            let read = dir
                .open_to_read(&name)
                .and_then(|file| Labels::read(file, &stat));
            labels = read.unwrap_or_default();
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
