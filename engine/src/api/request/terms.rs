//! Holds each request of a resumable upload to what the one that created it has settled.

use super::Request;
use crate::store::{Stamp, Terms};

/// Which of the server's settings the handler has replaced for a request.
#[derive(Clone, Copy, Default)]
pub(crate) struct Chosen {
    pub(super) limits: bool,
    pub(super) checksums: bool,
}

impl Request {
    /// Those of an upload that this request creates.
    pub(crate) fn terms(&self) -> Terms {
        let names = || {
            self.checksums
                .iter()
                .map(|own| own.name().to_owned())
                .collect()
        };
        Terms {
            limits: self.chosen.limits.then(|| self.limits.for_one_file()),
            checksums: self.chosen.checksums.then(names),
            omitted_fields: self.omitted_fields.borrow().clone(),
            peek: Some(self.peek).filter(|&bytes| bytes > 0),
            tree: self.tree.as_ref().map(|tree| tree.id.clone()),
            conditions: self.conditions.clone(),
        }
    }

    /// Follows the first hook. What that has set for this request holds too.
    pub(crate) fn hold_to(&mut self, terms: &Terms) {
        if let Some(kept) = &terms.limits {
            let own = self.limits.clone();
            self.limits = match self.chosen.limits {
                true => own.narrowed_by(kept),
                false => own.replaced_by(kept),
            };
        }
        if let Some(names) = &terms.checksums {
            if !self.chosen.checksums {
                self.checksums.clear();
            }
            let kept = names
                .iter()
                .filter_map(|name| name.parse::<crate::Checksum>().ok());
            self.checksums.extend(kept);
        }
        self.omitted_fields
            .get_mut()
            .extend(terms.omitted_fields.iter().cloned());
        self.peek = self.peek.max(terms.peek.unwrap_or(0));
        self.tree = self
            .tree
            .take()
            .or_else(|| Stamp::of_id(terms.tree.as_ref()?));
        // This request's own are about the upload's URL, and not about the file.
        self.conditions = terms.conditions.clone();
    }
}
