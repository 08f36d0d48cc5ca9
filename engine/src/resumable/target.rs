//! What a record keeps of where its file is to go, and of what that must be.

use crate::ingest::{Claimed, Target};
use crate::store::{PathRule, Rule, UploadRecord};
use crate::{Problem, StorePath};

/// A record's `folder`, and its draft's `path`.
pub(super) fn to_store(target: &Target) -> (Option<StorePath>, Option<(StorePath, PathRule)>) {
    match target {
        Target::Folder(folder) => (folder.clone(), None),
        Target::Exact(path, rule) => {
            let rule = match rule {
                Rule::Replace => PathRule::Either,
                Rule::ReplaceOnly => PathRule::Replace,
                _ => PathRule::Create,
            };
            (path.parent(), Some((path.clone(), rule)))
        }
    }
}

pub(super) fn target_of(record: &UploadRecord) -> Target {
    match record.draft.as_ref().and_then(|draft| draft.path.clone()) {
        None => Target::Folder(record.folder.clone()),
        Some((path, PathRule::Either)) => Target::Exact(path, Rule::Replace),
        Some((path, PathRule::Replace)) => Target::Exact(path, Rule::ReplaceOnly),
        Some((path, PathRule::Create)) => Target::Exact(path, Rule::Refuse),
    }
}

/// The digests that the whole file must have.
pub(super) fn claimed_by(record: &UploadRecord) -> Result<Claimed, Problem> {
    let of_draft = record.draft.iter().flat_map(|draft| &draft.digests);
    let headers = of_draft.chain(&record.digests);
    Claimed::read(headers.map(|(name, value)| (name.as_str(), value.as_bytes())))
}
