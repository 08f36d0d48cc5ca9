//! Whether the bucket has a local file, so that freeing it loses nothing.

use std::fs::File;
use std::os::unix::fs::FileExt;
use std::sync::Arc;
use std::time::Duration;

use forebay_engine::StorePath;

use crate::blocking::blocking;
use crate::follow::s3::{Bucket, Error, Key, Object};
use crate::follow::ship::{Stamp, Standing, Version};

pub(super) const STALL_TIMEOUT: Duration = Duration::from_secs(60);

/// Says why `file`, which the event `version` stored at `path`, must stay, if it must.
pub(super) async fn reason_to_keep(
    bucket: &Bucket,
    version: &Version,
    path: &StorePath,
    (file, metadata): (&Arc<File>, &std::fs::Metadata),
) -> Result<Option<&'static str>, Error> {
    let key = bucket.file_key(path);
    let Some(object) = bucket.look_up(&key).await? else {
        return Ok(Some("the bucket has no such object"));
    };
    Ok(match version.standing(&object) {
        Standing::Older => Some("the bucket has an older version"),
        // A later upload has replaced it, as it would have on this disk.
        Standing::Newer => None,
        Standing::Own if object.size != metadata.len() => {
            Some("it has another size than its object")
        }
        Standing::Own if Stamp::of(metadata).is_on(&object) => None,
        Standing::Own if has_same_bytes(bucket, &key, &object, file).await? => None,
        Standing::Own => Some("it has other bytes than its object"),
    })
}

async fn has_same_bytes(
    bucket: &Bucket,
    key: &Key,
    object: &Object,
    file: &Arc<File>,
) -> Result<bool, Error> {
    let (mut response, mut offset) = (bucket.read(key, object, 0..object.size).await?, 0);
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
