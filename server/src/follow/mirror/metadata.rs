//! The metadata of a shipped object: which file it was made from, by which event, and whether that
//! event came before or after another.

use std::fs::{File, Metadata};
use std::io;
use std::os::unix::fs::MetadataExt;
use std::sync::Arc;
use std::time::{Duration, SystemTime};

use base64::Engine;
use base64::prelude::BASE64_STANDARD;
use forebay_engine::{FileInfo, Labels, Receipt, StorePath, StoredFile};

use super::names::digest;
use crate::follow::s3::{Attributes, Object};
use crate::follow::state::json;

pub(super) const ID: &str = "forebay-id";
pub(super) const NODE: &str = "forebay-node";
const SEQ: &str = "forebay-seq";
const SHIPPED_AT: &str = "forebay-shipped-at";
const ENCODING: &str = "forebay-encoding";
const STAMP: &str = "forebay-stamp";
const PATH: &str = "forebay-path";
const CREATE_ONLY: &str = "forebay-create-only";
const ETAG: &str = "forebay-etag";
const FILE_LABELS: &str = "forebay-labels";
/// S3 takes 2 KB of metadata. This leaves room for base64, and for the other keys.
const MAX_FILE_LABELS: usize = 1100;
/// How exact the bucket's times are.
const DATE_STEP: Duration = Duration::from_secs(1);

/// A local file's size and the time of its last write, which an edit changes.
#[derive(Clone, Debug, PartialEq, Eq, serde::Serialize, serde::Deserialize)]
#[serde(transparent)]
pub(crate) struct Stamp(String);

impl Stamp {
    fn of(file: &Metadata) -> Self {
        let (size, seconds, nanos) = (file.len(), file.mtime(), file.mtime_nsec());
        Self(format!("{size}-{seconds}.{nanos:09}"))
    }

    /// Whether `object` was made from the file as it is now.
    pub(crate) fn is_on(&self, object: &Object) -> bool {
        object.metadata(STAMP) == Some(&self.0)
    }
}

/// An event's file, open on this disk. Its functions block.
#[derive(Clone)]
pub(crate) struct LocalFile {
    pub(crate) file: Arc<File>,
    pub(crate) size: u64,
    pub(crate) stamp: Stamp,
    etag: String,
}

impl LocalFile {
    pub(crate) fn new(file: File) -> io::Result<Self> {
        let metadata = file.metadata()?;
        Ok(Self {
            size: metadata.len(),
            stamp: Stamp::of(&metadata),
            etag: FileInfo::of(&file)?.etag,
            file: Arc::new(file),
        })
    }

    pub(crate) fn is_unchanged(&self) -> io::Result<bool> {
        Ok(Stamp::of(&self.file.metadata()?) == self.stamp)
    }
}

impl Object {
    pub(crate) fn receipt_id(&self) -> Option<&str> {
        self.metadata(ID)
    }

    pub(crate) fn node(&self) -> Option<&str> {
        self.metadata(NODE)
    }

    /// `None` if it names no path.
    pub(crate) fn is_of_path(&self, path: &StorePath) -> Option<bool> {
        Some(self.metadata(PATH)? == digest(path.as_str()))
    }

    pub(crate) fn is_create_only(&self) -> bool {
        self.metadata(CREATE_ONLY).is_some()
    }

    /// When its file was last written, if a node shipped it.
    fn file_modified(&self) -> Option<SystemTime> {
        let (_, time) = self.metadata(STAMP)?.split_once('-')?;
        let seconds = time.split_once('.')?.0.parse().ok()?;
        SystemTime::UNIX_EPOCH.checked_add(Duration::from_secs(seconds))
    }

    /// What a download said of its file while that was on the disk, as far as the object tells.
    pub(crate) fn file_info(&self) -> FileInfo {
        let tag = self.metadata(ETAG).unwrap_or(&self.etag).trim_matches('"');
        let mut info = FileInfo::new(self.size, format!("\"{tag}\""));
        info.modified = self.file_modified();
        let labels = self.metadata(FILE_LABELS);
        let labels = labels.and_then(|text| BASE64_STANDARD.decode(text).ok());
        match labels.and_then(|json| serde_json::from_slice(&json).ok()) {
            Some(labels) => info.labels = labels,
            None => info.labels.content_encoding = self.metadata(ENCODING).map(str::to_owned),
        }
        info
    }
}

/// The name, type, encoding and checksums of `file` as ASCII, unless its path tells all of them.
fn file_labels(file: &StoredFile) -> Option<String> {
    let mut labels = Labels::of(file);
    // A control character takes six bytes in JSON, so a name alone can be too long.
    let cuts: [fn(&mut Labels); 3] = [
        |labels| labels.checksums.clear(),
        |labels| labels.filename = None,
        |labels| *labels = Default::default(),
    ];
    for cut in cuts {
        if json(&labels).len() > MAX_FILE_LABELS {
            cut(&mut labels);
        }
    }
    (labels != Default::default()).then(|| BASE64_STANDARD.encode(json(&labels)))
}

/// What an object is to an event that names its path.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum Standing {
    Older,
    Own,
    Newer,
}

/// What places an event among the others that name its path, on any node.
#[derive(Clone, serde::Serialize, serde::Deserialize)]
pub(crate) struct Version {
    pub(crate) id: String,
    pub(crate) node: String,
    pub(crate) seq: u64,
    came_at: SystemTime,
}

impl Version {
    pub(crate) fn of(event: &Receipt) -> Self {
        Self {
            id: event.id().to_owned(),
            node: event.node().to_owned(),
            seq: event.seq(),
            came_at: humantime::parse_rfc3339(event.received_at())
                .unwrap_or(SystemTime::UNIX_EPOCH),
        }
    }

    /// Whether `path` has this event's id in it, so that no earlier event can have named it.
    pub(crate) fn is_named_in(&self, path: &str) -> bool {
        path.contains(&self.id)
    }

    pub(crate) fn has_node_of(&self, object: &Object) -> bool {
        object.node() == Some(&self.node)
    }

    /// For the object of `entry`, when that is shipped as `path`.
    pub(crate) fn file_attributes(
        &self,
        path: &StorePath,
        entry: &StoredFile,
        local: &LocalFile,
    ) -> Attributes {
        let now = humantime::format_rfc3339_millis(SystemTime::now().max(self.came_at));
        let mut metadata = vec![
            (ID, self.id.clone()),
            (NODE, self.node.clone()),
            (SEQ, self.seq.to_string()),
            (SHIPPED_AT, now.to_string()),
            (PATH, digest(path.as_str())),
            (STAMP, local.stamp.0.clone()),
            (ETAG, local.etag.trim_matches('"').to_owned()),
        ];
        let coding = entry.content_encoding().map(str::to_ascii_lowercase);
        if matches!(coding.as_deref(), Some("gzip" | "x-gzip")) {
            metadata.push((ENCODING, "gzip".into()));
        }
        if entry.is_create_only() {
            metadata.push((CREATE_ONLY, "true".into()));
        }
        metadata.extend(file_labels(entry).map(|labels| (FILE_LABELS, labels)));
        Attributes {
            content_type: entry.content_type().to_owned(),
            metadata,
        }
    }

    pub(crate) fn standing(&self, object: &Object) -> Standing {
        let Some(id) = object.receipt_id() else {
            return Standing::Older;
        };
        let written_by = object.written_at.map(|time| time + DATE_STEP);
        let is_later = |time: Option<SystemTime>| time.is_none_or(|time| time >= self.came_at);
        let is_newer = if self.has_node_of(object) {
            // A node that was restored from a backup gives out its numbers again. So a higher one
            // counts only if the object was shipped after this request came.
            let seq = object.metadata(SEQ).and_then(|seq| seq.parse().ok());
            let shipped_at = object
                .metadata(SHIPPED_AT)
                .and_then(|time| humantime::parse_rfc3339(time).ok());
            seq > Some(self.seq) && is_later(shipped_at.or(written_by))
        } else {
            // An id begins with the time of its request. Whatever the other node's clock says, what
            // was in the bucket before this request came is older.
            id > self.id.as_str() && is_later(written_by)
        };
        match is_newer {
            _ if id == self.id => Standing::Own,
            true => Standing::Newer,
            false => Standing::Older,
        }
    }
}
