//! A receipt's `unshipped` list, with a mark for each file that is not at its own key.

use std::collections::HashSet;

use bytes::Bytes;
use forebay_engine::{Receipt, StorePath};
use serde::{Deserialize, Serialize};

use crate::follow::s3::Key;
use crate::follow::state::json;

#[derive(Clone, Copy, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "snake_case")]
pub(crate) enum Reason {
    /// A later event replaced or deleted it first.
    Superseded,
    /// It was moved out of `files/`.
    Missing,
    /// It no longer has the size in its receipt.
    Changed,
    /// The bucket would not take it, and it has been set aside.
    Refused,
    /// Its key would clash with another path's, so it is at its spare key.
    NameClash,
    /// A rival upload has its path, so it is kept under another.
    Conflict,
}

impl Reason {
    pub(crate) const NAMES: [&str; 6] = [
        "superseded",
        "missing",
        "changed",
        "refused",
        "name_clash",
        "conflict",
    ];
}

#[derive(Clone, Serialize, Deserialize)]
pub(crate) struct Unshipped {
    pub(crate) path: StorePath,
    pub(crate) reason: Reason,
    /// The path that it has in place of its own.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub(crate) kept_as: Option<StorePath>,
    /// Where the bucket has it.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub(crate) key: Option<Key>,
}

impl Unshipped {
    pub(crate) fn new(path: &StorePath, reason: Reason) -> Self {
        Self {
            path: path.clone(),
            reason,
            kept_as: None,
            key: None,
        }
    }
}

/// The journal's line, with `unshipped` if there are such files.
pub(crate) fn marked_receipt(event: &Receipt, unshipped: &[Unshipped]) -> Bytes {
    #[derive(Serialize)]
    struct MarkedReceipt<'a> {
        #[serde(flatten)]
        event: &'a Receipt,
        #[serde(skip_serializing_if = "<[_]>::is_empty")]
        unshipped: &'a [Unshipped],
    }
    json(&MarkedReceipt { event, unshipped }).into()
}

pub(crate) fn read_marks(receipt: &[u8]) -> Option<Vec<Unshipped>> {
    #[derive(Deserialize)]
    struct Marks {
        #[serde(default)]
        unshipped: Vec<Unshipped>,
    }
    let marks = serde_json::from_slice(receipt).ok();
    marks.map(|marks: Marks| marks.unshipped)
}

pub(crate) fn refused_paths(marks: &[Unshipped]) -> HashSet<&StorePath> {
    let refused = marks.iter().filter(|mark| mark.reason == Reason::Refused);
    refused.map(|mark| &mark.path).collect()
}
