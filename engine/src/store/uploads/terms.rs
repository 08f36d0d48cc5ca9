//! What the request that created a resumable upload settled for all of its life.

use std::collections::BTreeSet;

use serde::{Deserialize, Serialize};

use crate::form::FileLimits;
use crate::http::Conditions;

/// Part of the store's format. What is `None` follows the server's settings.
#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize)]
#[serde(default)]
pub(crate) struct Terms {
    #[serde(skip_serializing_if = "Option::is_none")]
    pub(crate) limits: Option<FileLimits>,
    #[serde(skip_serializing_if = "Option::is_none")]
    pub(crate) checksums: Option<Vec<String>>,
    #[serde(skip_serializing_if = "BTreeSet::is_empty")]
    pub(crate) omitted_fields: BTreeSet<String>,
    #[serde(skip_serializing_if = "Option::is_none")]
    pub(crate) peek: Option<usize>,
    #[serde(skip_serializing_if = "Option::is_none")]
    pub(crate) tree: Option<String>,
    pub(crate) conditions: Conditions,
}

impl Terms {
    pub(super) fn is_empty(&self) -> bool {
        *self == Self::default()
    }
}
