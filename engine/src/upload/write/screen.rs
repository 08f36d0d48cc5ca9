//! A look at a raw body's first bytes that holds none of them back.

use crate::Problem;
use crate::form::{Decoder, FormCheck, FormEvent, Limits, PartHead};

pub(crate) enum Screen<'r> {
    /// Refuses a form that was sent under another type.
    NoForm(FormCheck<'r>),
    /// The type filters, for a resumable upload, whose first bytes may take several requests.
    Filters(Box<Decoder>),
}

impl Screen<'_> {
    /// The most of a file's start that a type filter looks at.
    pub(crate) const FILTERED_BYTES: u64 = 4096;

    pub(crate) fn filters(head: PartHead, limits: &Limits) -> Self {
        Self::Filters(Box::new(Decoder::single(head, limits.clone(), 0)))
    }

    /// Takes the file's next bytes. True once the file has passed.
    pub(crate) fn passes(&mut self, mut bytes: &[u8]) -> Result<bool, Problem> {
        Ok(match self {
            Self::NoForm(check) => check.passes(bytes)?,
            Self::Filters(filters) => {
                matches!(filters.next(&mut bytes)?, Some(FormEvent::FileBegin { .. }))
            }
        })
    }

    /// Judges a file that begins with `first`, which is all of it or enough for any filter.
    pub(crate) fn judge(mut self, first: &[u8]) -> Result<(), Problem> {
        if let (false, Self::Filters(filters)) = (self.passes(first)?, &mut self) {
            filters.finish();
            self.passes(&[])?;
        }
        Ok(())
    }
}
