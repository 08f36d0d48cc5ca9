//! Whether the bucket has a local file, so that freeing it loses nothing.

use std::fs::File;
use std::os::unix::fs::FileExt;
use std::sync::Arc;
use std::time::Duration;

use forebay_engine::StoredFile;

use crate::blocking::blocking;
use crate::follow::s3::{Bucket, Error, Object};
use crate::follow::ship::{Mirror, Stamp, Standing, Version};

pub(super) const STALL_TIMEOUT: Duration = Duration::from_secs(60);

/// Says why `file`, which the event `version` stored as `entry`, must stay, if it must.
pub(super) async fn reason_to_keep(
    mirror: &Mirror,
    version: &Version,
    entry: &StoredFile,
    (file, metadata): (&Arc<File>, &std::fs::Metadata),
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
    if object.size != metadata.len() {
        return Ok(Some("it has another size than its object"));
    }
    let is_same = (Stamp::of(metadata).is_on(&object)
        && mirror.is_checked(version, entry.path(), &object).await?)
        || has_same_bytes(&mirror.bucket, &object, file).await?;
    Ok((!is_same).then_some("it has other bytes than its object"))
}

async fn has_same_bytes(bucket: &Bucket, object: &Object, file: &Arc<File>) -> Result<bool, Error> {
    let (mut response, mut offset) = (bucket.read(object, 0..object.size).await?, 0);
    let stalled = |_| Error::Unanswered("the store stopped in the middle of an object".into());
    while let Some(chunk) = tokio::time::timeout(STALL_TIMEOUT, response.chunk())
        .await
        .map_err(stalled)??
    {
        let (file, at) = (Arc::clone(file), offset);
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
