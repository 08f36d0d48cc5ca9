//! What a record keeps of where its file is to go, and of what that must be.

use crate::api::Target;
use crate::store::{PathRule, Rule, UploadRecord};
use crate::upload::read::digest::Claimed;
use crate::{Checksum, Problem, StorePath};

/// A record's `folder`, and its draft's `path`.
pub(crate) fn to_store(target: &Target) -> (Option<StorePath>, Option<(StorePath, PathRule)>) {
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
    let read = |(name, value): (&String, &String)| {
        let read = |text: &str| Claimed::read([(name.as_str(), text.as_bytes())].into_iter());
        read(value).or_else(|_| read(&respelt(value)))
    };
    let mut claimed = Claimed::default();
    for header in of_draft.chain(&record.digests) {
        claimed.append(read(header)?);
    }
    Ok(claimed)
}

/// A record from an earlier release may have a digest's header with capitals in its keys, or other stray text.
fn respelt(header: &str) -> String {
    let members = header.split(',').filter_map(|member| {
        let (key, value) = member.split(';').next()?.trim().split_once('=')?;
        let key = if key == "sha" {
            Checksum::Sha1
        } else {
            key.parse().ok()?
        };
        Some(format!("{}={value}", key.name()))
    });
    members.collect::<Vec<_>>().join(",")
}
