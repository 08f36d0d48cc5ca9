//! Whether a request may change a path, by its rule and conditions and by what is there.

use crate::http::{Conditions, Unmet};
use crate::store::fingerprint::Fingerprint;
use crate::store::path::tree::{Found, Tree};
use crate::store::{CommitError, FileInfo, StorePath};

/// What happens when a file is at the path already.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum Rule {
    /// The new file gets another path, in the folder that its first `fixed` bytes name.
    Rename {
        fixed: usize,
    },
    Refuse,
    Replace,
    /// It is replaced, and its absence is the error.
    ReplaceOnly,
    /// It is removed, and its absence is the error.
    Delete,
    /// It is removed if it is there, for it may be kept elsewhere.
    DeleteIfPresent,
    /// It is removed if it is this one, and otherwise it counts as absent.
    Expire(Fingerprint),
}

impl Rule {
    pub(crate) fn renames(self) -> bool {
        matches!(self, Self::Rename { .. })
    }

    /// Whether it does away with any file that an earlier request has put at the path.
    pub(crate) fn overrides(self) -> bool {
        matches!(
            self,
            Self::Replace | Self::ReplaceOnly | Self::Delete | Self::DeleteIfPresent
        )
    }
}

/// A request's `If-` headers, which the commit holds against the file that is there.
#[derive(Clone)]
pub(crate) struct Precondition {
    pub(crate) conditions: Conditions,
    /// Whether they have held for a version that is kept elsewhere, which then stands in for an absent file.
    pub(crate) hold_elsewhere: bool,
    pub(crate) is_overtaken: bool,
}

impl Precondition {
    /// Conditions are not judged where `rule` refuses the change anyway.
    fn check(&self, found: &Found, rule: Rule) -> Result<(), Unmet> {
        let file = match found {
            _ if self.is_overtaken => return Err(Unmet::Overtaken),
            Found::File(stat) => Some(FileInfo::unlabelled(stat)),
            Found::Absent if !self.hold_elsewhere && rule != Rule::Delete => None,
            _ => return Ok(()),
        };
        self.conditions
            .judge_change(file.as_ref().map(FileInfo::validators))
    }
}

/// Judges a change to `path` by one look at it. Gives the file that would be replaced or removed.
pub(crate) fn admit(
    tree: &mut Tree<'_>,
    path: &StorePath,
    rule: Rule,
    precondition: Option<&Precondition>,
) -> Result<Option<Fingerprint>, CommitError> {
    let found = tree.inspect(path)?;
    if let Some(Err(unmet)) = precondition.map(|own| own.check(&found, rule)) {
        return Err(CommitError::Unmet(path.clone(), unmet));
    }
    let refusal = match (found, rule) {
        (Found::File(stat), Rule::Expire(meant)) if Fingerprint::of(&stat) == Some(meant) => {
            return Ok(Some(meant));
        }
        (Found::File(stat), _) if rule.overrides() => return Ok(Fingerprint::of(&stat)),
        (_, Rule::DeleteIfPresent) => return Ok(None),
        (Found::Folder, Rule::Delete) => CommitError::NotAFile,
        (_, Rule::Delete | Rule::ReplaceOnly | Rule::Expire(_)) => CommitError::Missing,
        (Found::Absent, _) => return Ok(None),
        (Found::File(_), _) => CommitError::Exists,
        (Found::Folder | Found::Other, _) => CommitError::NotAFile,
        (Found::Blocked, _) => CommitError::NotAFolder,
    };
    Err(refusal(path.clone()))
}
