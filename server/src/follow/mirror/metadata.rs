//! Which event an object is from, and whether that came before or after another.

use std::fs::Metadata;
use std::os::unix::fs::MetadataExt;
use std::time::{Duration, SystemTime};

use base64::Engine;
use base64::prelude::BASE64_STANDARD;
use forebay_engine::{FileInfo, Receipt, StorePath, StoredFile};

use super::copy::LocalFile;
use super::names::digest;
use crate::follow::s3::{Labels, Object};
use crate::follow::subscription::json;

const ID: &str = "forebay-id";
const NODE: &str = "forebay-node";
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
    pub(crate) fn of(file: &Metadata) -> Self {
        Self(format!(
            "{}-{}.{:09}",
            file.len(),
            file.mtime(),
            file.mtime_nsec()
        ))
    }

    /// Whether `object` was made from the file as it is now.
    pub(crate) fn is_on(&self, object: &Object) -> bool {
        object.label(STAMP) == Some(&self.0)
    }
}

impl Object {
    pub(crate) fn receipt_id(&self) -> Option<&str> {
        self.label(ID)
    }

    pub(crate) fn node(&self) -> Option<&str> {
        self.label(NODE)
    }

    /// `None` if it names no path.
    pub(crate) fn is_of_path(&self, path: &StorePath) -> Option<bool> {
        Some(self.label(PATH)? == digest(path.as_str()))
    }

    pub(crate) fn is_create_only(&self) -> bool {
        self.label(CREATE_ONLY).is_some()
    }

    /// When its file was last written, if a node shipped it.
    fn file_modified(&self) -> Option<SystemTime> {
        let (_, time) = self.label(STAMP)?.split_once('-')?;
        let seconds = time.split_once('.')?.0.parse().ok()?;
        SystemTime::UNIX_EPOCH.checked_add(Duration::from_secs(seconds))
    }

    /// What a download said of its file while that was on the disk, as far as the object tells.
    pub(crate) fn file_info(&self) -> FileInfo {
        let tag = self.label(ETAG).unwrap_or(&self.etag).trim_matches('"');
        let mut info = FileInfo::new(self.size, format!("\"{tag}\""));
        info.modified = self.file_modified();
        let labels = self.label(FILE_LABELS);
        let labels = labels.and_then(|text| BASE64_STANDARD.decode(text).ok());
        match labels.and_then(|json| serde_json::from_slice(&json).ok()) {
            Some(labels) => info.labels = labels,
            None => info.labels.content_encoding = self.label(ENCODING).map(str::to_owned),
        }
        info
    }
}

/// What `file` came with, as ASCII. Most files have nothing that their path does not tell.
fn file_labels(file: &StoredFile) -> Option<String> {
    let mut labels = forebay_engine::Labels::of(file);
    // A control character takes six bytes in JSON, so a name alone can be too long.
    let cuts: [fn(&mut forebay_engine::Labels); 3] = [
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

/// An event, as far as its order goes.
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

    /// For an object that only says which node has made it.
    pub(crate) fn node_labels(&self) -> Labels {
        Labels {
            metadata: vec![(NODE, self.node.clone())],
            ..Labels::default()
        }
    }

    /// For the object of `local`, when that is shipped as `path`.
    pub(crate) fn labels(&self, path: &StorePath, local: &LocalFile<'_>) -> Labels {
        let LocalFile {
            entry: file,
            stamp,
            etag,
            ..
        } = local;
        let now = humantime::format_rfc3339_millis(SystemTime::now().max(self.came_at));
        let is_gzip = |coding: &&str| {
            ["gzip", "x-gzip"]
                .iter()
                .any(|name| coding.eq_ignore_ascii_case(name))
        };
        let encoding = file.content_encoding().filter(is_gzip);
        Labels {
            content_type: file.content_type().to_owned(),
            metadata: [
                (ID, self.id.clone()),
                (NODE, self.node.clone()),
                (SEQ, self.seq.to_string()),
                (SHIPPED_AT, now.to_string()),
                (PATH, digest(path.as_str())),
                (STAMP, stamp.0.clone()),
                (ETAG, etag.trim_matches('"').to_owned()),
            ]
            .into_iter()
            .chain(encoding.map(|_| (ENCODING, "gzip".to_owned())))
            .chain(
                file.is_create_only()
                    .then(|| (CREATE_ONLY, "true".to_owned())),
            )
            .chain(file_labels(file).map(|labels| (FILE_LABELS, labels)))
            .collect(),
        }
    }

    pub(crate) fn standing(&self, object: &Object) -> Standing {
        let Some(id) = object.receipt_id() else {
            return Standing::Older;
        };
        let written_by = object.written_at.map(|time| time + DATE_STEP);
        let is_later = |time: Option<SystemTime>| time.is_none_or(|time| time >= self.came_at);
        let is_newer = if self.has_node_of(object) {
            // A restored node gives out numbers again, but only after the object was shipped.
            let seq = object.label(SEQ).and_then(|seq| seq.parse().ok());
            let shipped_at = object
                .label(SHIPPED_AT)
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
