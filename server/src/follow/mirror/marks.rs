//! A receipt's `unshipped` list, with a mark for each file that is not at its own key.

use std::collections::HashSet;
use std::time::SystemTime;

use forebay_engine::{Receipt, StorePath};
use serde::{Deserialize, Serialize};

use crate::follow::s3::Key;

#[derive(Clone, Copy, PartialEq, Eq, Serialize, Deserialize, strum::VariantNames)]
#[serde(rename_all = "snake_case")]
#[strum(serialize_all = "snake_case")]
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

#[serde_with::skip_serializing_none]
#[derive(Clone, Serialize, Deserialize)]
pub(crate) struct Unshipped {
    pub(crate) path: StorePath,
    pub(crate) reason: Reason,
    /// The path that it has in place of its own.
    pub(crate) kept_as: Option<StorePath>,
    /// Where the bucket has it.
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

/// An event's journal line with its marks, as the bucket and the webhook get it.
#[derive(Serialize, Deserialize)]
pub(crate) struct MarkedReceipt {
    #[serde(flatten)]
    pub(crate) event: Receipt,
    #[serde(default, skip_serializing_if = "Vec::is_empty")]
    pub(crate) unshipped: Vec<Unshipped>,
    /// Only in the letter of a shipment that was set aside.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub(crate) set_aside_at: Option<String>,
}

impl MarkedReceipt {
    pub(crate) fn new(event: &Receipt, unshipped: Vec<Unshipped>) -> Self {
        Self {
            event: event.clone(),
            unshipped,
            set_aside_at: None,
        }
    }

    pub(crate) fn parse(json: &[u8]) -> Option<Self> {
        serde_json::from_slice(json).ok()
    }

    pub(crate) fn set_aside_time(&self) -> Option<SystemTime> {
        humantime::parse_rfc3339(self.set_aside_at.as_ref()?).ok()
    }
}

pub(crate) fn refused_paths(marks: &[Unshipped]) -> HashSet<&StorePath> {
    let refused = marks.iter().filter(|mark| mark.reason == Reason::Refused);
    refused.map(|mark| &mark.path).collect()
}
