//! Whether the bucket has a local file, so that freeing it loses nothing.

use std::os::unix::fs::FileExt;
use std::pin::pin;
use std::sync::Arc;

use forebay_engine::StoredFile;
use futures_util::TryStreamExt;

use crate::blocking::blocking;
use crate::follow::mirror::{LocalFile, Mirror, Standing, Version};
use crate::follow::s3::{Bucket, Error, Object};

/// Says why `local`, which the event `version` stored as `entry`, must stay, if it must.
pub(super) async fn reason_to_keep(
    mirror: &Mirror,
    version: &Version,
    entry: &StoredFile,
    local: &LocalFile,
) -> Result<Option<&'static str>, Error> {
    let Some((object, _)) = mirror.find_own(version, entry.path()).await? else {
        return Ok(match mirror.find_object(entry.path()).await? {
            None => Some("the bucket has no such object"),
            Some(other)
                if mirror.is_rival(version, entry, &other)
                    && !mirror.was_settled(version, entry.path()).await? =>
            {
                Some("the bucket has a rival's file")
            }
            // A later upload has replaced it, as it would have on this disk.
            Some(other) if version.standing(&other) == Standing::Newer => None,
            Some(_) => Some("the bucket has an older version"),
        });
    };
    if object.size != local.size {
        return Ok(Some("it has another size than its object"));
    }
    let is_same = (local.stamp.is_on(&object)
        && mirror.is_checked(version, entry.path(), &object).await?)
        || has_same_bytes(&mirror.bucket, &object, local).await?;
    Ok((!is_same).then_some("it has other bytes than its object"))
}

async fn has_same_bytes(
    bucket: &Bucket,
    object: &Object,
    local: &LocalFile,
) -> Result<bool, Error> {
    let (mut chunks, mut offset) = (pin!(bucket.read(object, 0..object.size).await?), 0);
    while let Some(chunk) = chunks.try_next().await? {
        let (file, at) = (Arc::clone(&local.file), offset);
        offset += chunk.len() as u64;
        let compare = move || {
            let mut own = vec![0; chunk.len()];
            file.read_exact_at(&mut own, at).map(|()| own == chunk)
        };
        if !blocking(compare).await? {
            return Ok(false);
        }
    }
    Ok(offset == object.size)
}
