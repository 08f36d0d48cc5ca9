//! What a record keeps of where its file is to go, and of what that must be.

use crate::api::Target;
use crate::form::PartHead;
use crate::store::{Dialect, PathRule, Rule, UploadRecord};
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

pub(crate) fn target_of(record: &UploadRecord) -> Target {
    let path = match &record.dialect {
        Dialect::Tus => None,
        Dialect::Draft(draft) => draft.path.clone(),
    };
    match path {
        None => Target::Folder(record.folder.clone()),
        Some((path, PathRule::Either)) => Target::Exact(path, Rule::Replace),
        Some((path, PathRule::Replace)) => Target::Exact(path, Rule::ReplaceOnly),
        Some((path, PathRule::Create)) => Target::Exact(path, Rule::Refuse),
    }
}

/// The upload as filters and hooks see it.
pub(crate) fn file_head(record: &UploadRecord) -> PartHead {
    PartHead::for_body(record.name.as_deref(), record.content_type.as_deref())
}

/// The digests that the whole file must have.
pub(crate) fn claimed_by(record: &UploadRecord) -> Result<Claimed, Problem> {
    let read = |(name, value): (&String, &String)| {
        let read = |text: &str| Claimed::read([(name.as_str(), text.as_bytes())].into_iter());
        read(value).or_else(|_| read(&respelt(value)))
    };
    let mut claimed = Claimed::default();
    for header in &record.digests {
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
