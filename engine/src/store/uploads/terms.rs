//! What the request that created a resumable upload settled for all of its life.

use std::collections::BTreeSet;

use serde::{Deserialize, Serialize};

use crate::form::FileLimits;
use crate::http::Conditions;

/// Part of the store's format. What is `None` follows the server's settings.
#[serde_with::skip_serializing_none]
#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize)]
#[serde(default)]
pub(crate) struct Terms {
    pub(crate) limits: Option<FileLimits>,
    pub(crate) checksums: Option<Vec<String>>,
    #[serde(skip_serializing_if = "BTreeSet::is_empty")]
    pub(crate) omitted_fields: BTreeSet<String>,
    pub(crate) peek: Option<usize>,
    pub(crate) tree: Option<String>,
    pub(crate) conditions: Conditions,
}

impl Terms {
    pub(super) fn is_empty(&self) -> bool {
        *self == Self::default()
    }
}
