//! The limits that bear on one file, in a form that can be kept with a resumable upload.

use std::sync::Arc;

use serde::{Deserialize, Serialize};

use super::head::PartHead;
use super::limits::Limits;
use super::types::filter::Filter;

/// Part of the store's format.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub(crate) struct FileLimits {
    max_request_size: u64,
    max_file_size: u64,
    filters: Vec<Filter>,
}

impl Limits {
    /// Those for a file that is a body of its own.
    pub(crate) fn for_one_file(&self) -> FileLimits {
        let head = PartHead::for_body(None, None);
        let own_size = self.own(&head).and_then(|own| own.size);
        FileLimits {
            max_request_size: self.request_size_limit(),
            max_file_size: own_size.unwrap_or(self.file_size_limit()),
            filters: self.filters(&head).cloned().collect(),
        }
    }

    /// These limits, with `kept` in the place of what they say of a file.
    pub(crate) fn replaced_by(mut self, kept: &FileLimits) -> Self {
        (self.filter, self.names) = (None, None);
        self.kept_filters = Some(Arc::from(&kept.filters[..]));
        self.max_request_size(kept.max_request_size)
            .max_file_size(kept.max_file_size)
    }

    /// These limits, and `kept` too.
    pub(crate) fn narrowed_by(self, kept: &FileLimits) -> Self {
        let mut both = self.for_one_file();
        both.max_request_size = both.max_request_size.min(kept.max_request_size);
        both.max_file_size = both.max_file_size.min(kept.max_file_size);
        both.filters.extend_from_slice(&kept.filters);
        self.replaced_by(&both)
    }
}
