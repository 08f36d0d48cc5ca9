//! The receipt: a request's reply, its journal line and its webhook's body.

use std::collections::BTreeMap;
use std::fmt::Write;
use std::time::SystemTime;

use serde::{Deserialize, Serialize};
use serde_json::Value;

use crate::Field;
use crate::store::StorePath;

/// What a [`Receipt`] tells of.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "lowercase")]
#[non_exhaustive]
pub enum EventKind {
    /// An upload.
    Stored,
    /// A deletion.
    Deleted,
    /// Cancels the earlier event with the same id. Only a reader of the journal's files meets it.
    Reverted,
    /// An upload to a server without a store. It is never in a journal.
    Discarded,
}

/// A request's id and the time that it came, to the millisecond.
#[derive(Clone, Debug)]
pub(crate) struct Stamp {
    pub(crate) id: String,
    /// RFC 3339 in UTC, so that each part of the date is at a fixed place.
    pub(crate) time: String,
}

impl Stamp {
    /// `None` unless `id` is a ULID whose time can be written.
    pub(crate) fn of_id(id: &str) -> Option<Self> {
        let (id, mut time) = (ulid::Ulid::from_string(id).ok()?, String::new());
        write!(time, "{}", humantime::format_rfc3339_millis(id.datetime())).ok()?;
        Some(Self {
            id: id.to_string(),
            time,
        })
    }

    pub(crate) fn now() -> Self {
        let now = SystemTime::now().max(SystemTime::UNIX_EPOCH);
        Self {
            id: ulid::Ulid::from_datetime(now).to_string(),
            time: humantime::format_rfc3339_millis(now).to_string(),
        }
    }
}

/// What a request stored or deleted. It serialises to the JSON of its journal line.
#[serde_with::skip_serializing_none]
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub struct Receipt {
    pub(crate) event: EventKind,
    pub(crate) id: String,
    pub(crate) node: String,
    pub(crate) seq: u64,
    pub(crate) received_at: String,
    pub(crate) fields: Option<Vec<Field>>,
    pub(crate) files: Vec<StoredFile>,
    pub(crate) rejected: Option<Vec<RejectedFile>>,
    pub(crate) meta: Option<Value>,
    pub(crate) reason: Option<String>,
    /// The time of the commit, from which expiry counts.
    pub(crate) stored_at: Option<String>,
    pub(crate) upload: Option<Box<FinishedUpload>>,
}

/// The resumable upload that a line finishes.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub(crate) struct FinishedUpload {
    /// A digest of its id, which is itself a secret.
    pub(crate) id: String,
    pub(crate) size: u64,
}

/// The `reason` of a deletion that no client asked for.
pub(crate) const EXPIRED: &str = "expired";

impl Receipt {
    /// A receipt that the committer has yet to give its node and number.
    pub(crate) fn draft(event: EventKind, stamp: Stamp, files: Vec<StoredFile>) -> Self {
        Self {
            event,
            id: stamp.id,
            node: String::new(),
            seq: 0,
            received_at: stamp.time,
            fields: None,
            files,
            rejected: None,
            meta: None,
            reason: None,
            stored_at: None,
            upload: None,
        }
    }

    pub(crate) fn link_files(&mut self, files_url: &str) {
        for file in &mut self.files {
            file.url = Some(file.path.url(files_url));
        }
    }

    /// Leaves the files out, since a later request has changed their path already.
    pub(crate) fn supersede(&mut self) {
        let rejected = self.files.drain(..).map(|file| RejectedFile {
            field: file.field().to_owned(),
            filename: file.path.split().1.to_owned(),
            code: "superseded".into(),
            detail: format!(
                "{:?} has been changed by a request that began after this one had arrived",
                file.path
            ),
        });
        self.rejected.get_or_insert_default().extend(rejected);
    }

    /// The event that cancels this one.
    pub(crate) fn reversal(&self) -> Self {
        let stamp = Stamp {
            id: self.id.clone(),
            time: self.received_at.clone(),
        };
        let files = self
            .files
            .iter()
            .map(|file| StoredFile::at(file.path.clone()))
            .collect();
        Self {
            node: self.node.clone(),
            ..Self::draft(EventKind::Reverted, stamp, files)
        }
    }

    /// What happened.
    pub fn event(&self) -> EventKind {
        self.event
    }

    /// The request's id, a ULID.
    pub fn id(&self) -> &str {
        &self.id
    }

    /// The id of the store that took the request.
    pub fn node(&self) -> &str {
        &self.node
    }

    /// The event's number in its node's journal. They start at 1 and have no gaps.
    pub fn seq(&self) -> u64 {
        self.seq
    }

    /// When the request's head arrived, in RFC 3339 form and UTC.
    pub fn received_at(&self) -> &str {
        &self.received_at
    }

    /// The form's text fields, in the order sent.
    pub fn fields(&self) -> &[Field] {
        self.fields.as_deref().unwrap_or_default()
    }

    /// The files that went into the store, or were deleted from it, in the order sent.
    pub fn files(&self) -> &[StoredFile] {
        &self.files
    }

    /// The files that were refused while the rest of the request was kept.
    pub fn rejected(&self) -> &[RejectedFile] {
        self.rejected.as_deref().unwrap_or_default()
    }

    /// What the handler attached with [`Request::set_meta`](crate::Request::set_meta).
    pub fn meta(&self) -> Option<&Value> {
        self.meta.as_ref()
    }

    /// Whether this is a deletion by [`Server::keep`](crate::Server::keep), which no client asked for.
    pub fn is_expiry(&self) -> bool {
        self.reason.as_deref() == Some(EXPIRED)
    }
}

/// A file in a [`Receipt`]. A deleted one has only its path.
#[serde_with::skip_serializing_none]
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct StoredFile {
    pub(crate) field: Option<String>,
    pub(crate) filename: Option<String>,
    pub(crate) client_path: Option<String>,
    pub(crate) content_type: Option<String>,
    pub(crate) content_id: Option<String>,
    pub(crate) content_encoding: Option<String>,
    pub(crate) size: Option<u64>,
    pub(crate) path: StorePath,
    pub(crate) url: Option<String>,
    pub(crate) checksums: Option<BTreeMap<String, String>>,
    #[serde(default, skip_serializing_if = "std::ops::Not::not")]
    pub(crate) create_only: bool,
    /// The time of its last write, by which expiry knows it again.
    pub(crate) modified: Option<String>,
    /// By which recovery knows it in `lost+found`, where a power cut can take its name.
    pub(crate) inode: Option<String>,
}

impl StoredFile {
    pub(crate) fn at(path: StorePath) -> Self {
        Self {
            field: None,
            filename: None,
            client_path: None,
            content_type: None,
            content_id: None,
            content_encoding: None,
            size: None,
            path,
            url: None,
            checksums: None,
            create_only: false,
            modified: None,
            inode: None,
        }
    }

    /// The bytes of text in this entry, once it has its link.
    pub(crate) fn text_len(&self) -> usize {
        let texts = [
            &self.field,
            &self.filename,
            &self.client_path,
            &self.content_type,
            &self.content_id,
        ];
        let checksums = self
            .checksums
            .iter()
            .flatten()
            .map(|(name, sum)| name.len() + sum.len());
        texts
            .into_iter()
            .flatten()
            .map(String::len)
            .chain(checksums)
            .sum::<usize>()
            + 2 * self.path.as_str().len()
    }

    /// The name of the form field, which is empty for a raw body.
    pub fn field(&self) -> &str {
        self.field.as_deref().unwrap_or_default()
    }

    /// The client's name for the file, decoded and without folders. It may be empty.
    pub fn filename(&self) -> &str {
        self.filename.as_deref().unwrap_or_default()
    }

    /// The client's whole name for the file, where that had folders.
    pub fn client_path(&self) -> Option<&str> {
        self.client_path.as_deref()
    }

    /// The type that the client declared, or `application/octet-stream`.
    pub fn content_type(&self) -> &str {
        self.content_type
            .as_deref()
            .unwrap_or("application/octet-stream")
    }

    /// The part's `Content-ID`.
    pub fn content_id(&self) -> Option<&str> {
        self.content_id.as_deref()
    }

    /// The `Content-Encoding` of a raw body that was stored as it was sent.
    pub fn content_encoding(&self) -> Option<&str> {
        self.content_encoding.as_deref()
    }

    /// Whether its request named this very path, and could not have replaced a file there.
    pub fn is_create_only(&self) -> bool {
        self.create_only
    }

    /// The file's length in bytes.
    pub fn size(&self) -> u64 {
        self.size.unwrap_or(0)
    }

    /// Where the file is, below the store's `files/`.
    pub fn path(&self) -> &StorePath {
        &self.path
    }

    /// The file's link, made from [`Builder::files_url`](crate::Builder::files_url).
    pub fn url(&self) -> Option<&str> {
        self.url.as_deref()
    }

    /// One of the checksums that were asked for, in lower-case hex.
    pub fn checksum(&self, algorithm: crate::Checksum) -> Option<&str> {
        self.checksums
            .as_ref()?
            .get(algorithm.name())
            .map(String::as_str)
    }
}

/// A file that was refused and left out.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct RejectedFile {
    pub(crate) field: String,
    pub(crate) filename: String,
    pub(crate) code: String,
    pub(crate) detail: String,
}

impl RejectedFile {
    /// The name of the form field.
    pub fn field(&self) -> &str {
        &self.field
    }

    /// The client's name for the file.
    pub fn filename(&self) -> &str {
        &self.filename
    }

    /// The stable code of the refusal, such as `file_too_large`.
    pub fn code(&self) -> &str {
        &self.code
    }

    /// The cause, in words.
    pub fn detail(&self) -> &str {
        &self.detail
    }
}
