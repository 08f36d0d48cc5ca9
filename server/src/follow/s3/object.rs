//! An object's key, what it is given besides its bytes, and what the bucket tells of it.

use std::collections::BTreeMap;
use std::time::SystemTime;

use http::{HeaderMap, HeaderName};
use percent_encoding::{AsciiSet, NON_ALPHANUMERIC, utf8_percent_encode};
use serde::{Deserialize, Serialize};

pub(super) const METADATA: &str = "x-amz-meta-";
/// All that a signature wants escaped.
pub(super) const RESERVED: &AsciiSet = &NON_ALPHANUMERIC
    .remove(b'-')
    .remove(b'.')
    .remove(b'_')
    .remove(b'~');

#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[serde(transparent)]
pub(crate) struct Key(pub(super) String);

impl Key {
    /// For a request about the bucket itself.
    pub(super) const ROOT: Self = Self(String::new());

    pub(crate) fn as_str(&self) -> &str {
        &self.0
    }

    pub(super) fn in_url(&self) -> impl std::fmt::Display {
        const IN_PATH: &AsciiSet = &RESERVED.remove(b'/');
        utf8_percent_encode(&self.0, IN_PATH)
    }
}

/// A new object's type and metadata.
#[derive(Default)]
pub(crate) struct Attributes {
    pub(crate) content_type: String,
    pub(crate) metadata: Vec<(&'static str, String)>,
}

/// What must be at a key for a change to be made, so that one which is held up on its way cannot
/// undo a later one.
#[derive(Clone, Copy)]
pub(crate) enum Expected<'a> {
    Nothing,
    Object(&'a Object),
    Anything,
}

#[derive(Clone, Debug)]
pub(crate) struct Object {
    pub(super) key: Key,
    /// As the bucket gave it, with its quotes.
    pub(crate) etag: String,
    pub(crate) size: u64,
    /// This node's time less the object's age, so that the bucket's clock need not agree with it.
    /// It is good to a second either way.
    pub(crate) written_at: Option<SystemTime>,
    metadata: BTreeMap<String, String>,
}

impl Object {
    /// `None` unless these are the headers of an object. A proxy's own page may have a tag too.
    pub(super) fn from_headers(key: &Key, headers: &HeaderMap) -> Option<Self> {
        let text = |name: &str| headers.get(name)?.to_str().ok();
        let size = match text("content-range") {
            Some(range) => range.rsplit_once('/')?.1,
            None => text("content-length")?,
        };
        let metadata = headers.iter().filter_map(|(name, value)| {
            let name = name.as_str().strip_prefix(METADATA)?;
            Some((name.to_owned(), value.to_str().ok()?.to_owned()))
        });
        let date = |name| httpdate::parse_http_date(text(name)?).ok();
        let written_at = match (date("date"), date("last-modified")) {
            (Some(now), Some(then)) => {
                SystemTime::now().checked_sub(now.duration_since(then).unwrap_or_default())
            }
            (_, then) => then,
        };
        let object = Self {
            key: key.clone(),
            etag: text("etag")?.to_owned(),
            size: size.parse().ok()?,
            written_at,
            metadata: metadata.collect(),
        };
        is_from_a_store(headers).then_some(object)
    }

    /// Equal bytes have equal tags, so the metadata must agree too.
    pub(super) fn is_same(&self, other: &Self) -> bool {
        (&self.etag, &self.metadata) == (&other.etag, &other.metadata)
    }

    pub(crate) fn metadata(&self, name: &str) -> Option<&str> {
        self.metadata.get(name).map(String::as_str)
    }
}

/// Whether an answer has a header that only stores send, or a tag of the form that S3's have.
pub(super) fn is_from_a_store(headers: &HeaderMap) -> bool {
    let is_own = |name: &HeaderName| {
        ["x-amz-", "x-goog-"]
            .iter()
            .any(|own| name.as_str().starts_with(own))
    };
    let is_digest = |tag: &str| {
        let digest = tag.trim_matches('"').split('-').next().unwrap_or_default();
        digest.len() == 32 && digest.bytes().all(|byte| byte.is_ascii_hexdigit())
    };
    let tag = headers.get("etag").and_then(|tag| tag.to_str().ok());
    headers.keys().any(is_own) || tag.is_some_and(is_digest)
}
