//! The conditions on a change, as the commit holds them against the file that is there.

use crate::http::{Conditions, Unmet};
use crate::io::NameKind;
use crate::store::path::tree::{Found, Tree};
use crate::store::{CommitError, FileInfo, Rule, StorePath};

#[derive(Clone)]
pub(crate) struct Precondition {
    pub(crate) conditions: Conditions,
    /// Whether they have held for a version that is kept elsewhere, which then stands in for an absent file.
    pub(crate) hold_elsewhere: bool,
    pub(crate) is_overtaken: bool,
}

impl Precondition {
    /// Where the change would be refused for what is `found`, or would do nothing, that comes first.
    pub(super) fn check(
        &self,
        tree: &mut Tree<'_>,
        path: &StorePath,
        found: Found,
        rule: Rule,
    ) -> Result<(), CommitError> {
        if self.is_overtaken {
            return Err(CommitError::Unmet(path.clone(), Unmet::Overtaken));
        }
        let file = match found {
            Found::At(NameKind::File { .. }) => tree.stat(path)?.as_ref().map(FileInfo::unlabelled),
            Found::At(NameKind::Absent) if !self.hold_elsewhere && rule != Rule::Delete => None,
            _ => return Ok(()),
        };
        let validators = file.as_ref().map(FileInfo::validators);
        self.conditions
            .judge_change(validators)
            .map_err(|unmet| CommitError::Unmet(path.clone(), unmet))
    }
}
