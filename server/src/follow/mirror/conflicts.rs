//! Uploads of one path that may not replace each other.
//!
//! The one that is shipped second is kept under another path, but its node's disk still has it under
//! the first. A deletion there names only the path, so a record in `conflicts/` leads it to the kept
//! file and away from the rival's. The record is in the bucket, since the disk may be full.

use forebay_engine::{StorePath, StoredFile};

use super::copy::Mirror;
use super::metadata::{Standing, Version};
use super::names::{digest, kept_path};
use crate::follow::s3::{Error, Expected, Key, Labels, Object, Source};
use crate::follow::ship::outcomes::{Reason, read_marks};
use crate::follow::subscription::json;

impl Mirror {
    /// Whether `object`, which is at the path of `entry`, may neither replace that file nor be replaced
    /// by it. A create-only upload promises both, but its node sees only its own disk for sure.
    pub(crate) fn is_rival(&self, version: &Version, entry: &StoredFile, object: &Object) -> bool {
        match version.standing(object) {
            Standing::Own => false,
            Standing::Older => {
                entry.is_create_only() && !self.doubts.is_deleted(entry.path(), object)
            }
            Standing::Newer => {
                !version.has_node_of(object) && (entry.is_create_only() || object.is_create_only())
            }
        }
    }

    /// Whether the bucket's receipt says that an earlier run has shipped the file, or had no need to.
    pub(crate) async fn was_settled(
        &self,
        version: &Version,
        path: &StorePath,
    ) -> Result<bool, Error> {
        let receipt = self.read(&self.bucket.receipt_key(&version.id)).await?;
        let marks = receipt.and_then(|json| read_marks(&json));
        Ok(marks.is_some_and(|marks| {
            !marks.iter().any(|mark| {
                mark.path == *path
                    && matches!(
                        mark.reason,
                        Reason::Refused | Reason::Missing | Reason::Changed
                    )
            })
        }))
    }

    /// A record holds for one node, and for as long as `rival` is at `path`.
    fn record_key(&self, node: &str, path: &StorePath, rival: &Object) -> Key {
        let id = rival.receipt_id().unwrap_or(&rival.etag);
        let name = digest(&format!("{node}\n{id}\n{}", path.as_str()));
        self.bucket.conflict_key(&name)
    }

    /// Records that this node's file at `path` is not `rival`, and gives the path to keep it as.
    pub(crate) async fn record_conflict(
        &self,
        version: &Version,
        path: &StorePath,
        rival: &Object,
    ) -> Result<StorePath, Error> {
        let kept = kept_path(path, &version.id)
            .ok_or_else(|| std::io::Error::other("the event's id cannot be a file's name"))?;
        let labels = Labels {
            content_type: "application/json".into(),
            ..version.node_labels()
        };
        let key = self.record_key(&version.node, path, rival);
        let source = Source::Bytes(json(&kept).into());
        self.bucket
            .put(&key, &source, &labels, Expected::Anything)
            .await?;
        Ok(kept)
    }

    /// The path that the file of `node` has in the bucket, if it lost `path` to `object`.
    pub(crate) async fn kept_as(
        &self,
        node: &str,
        path: &StorePath,
        object: &Object,
    ) -> Result<Option<StorePath>, Error> {
        let record = self.read(&self.record_key(node, path, object)).await?;
        Ok(record.and_then(|json| serde_json::from_slice(&json).ok()))
    }

    /// Has a deletion of `path` on `node` take `object` again.
    pub(crate) async fn end_conflict(
        &self,
        node: &str,
        path: &StorePath,
        object: &Object,
    ) -> Result<(), Error> {
        if self.kept_as(node, path, object).await?.is_none() {
            return Ok(());
        }
        let key = self.record_key(node, path, object);
        match self.bucket.delete(&key, Expected::Anything).await?
            || self.bucket.look_up(&key).await?.is_none()
        {
            true => Ok(()),
            false => Err(Error::Conflict {
                is_own_answer: false,
            }),
        }
    }

    /// For a file that is not shipped: its deletion takes only what it would have replaced.
    pub(crate) async fn pass_over(
        &self,
        version: &Version,
        entry: &StoredFile,
    ) -> Result<(), Error> {
        let path = entry.path();
        let Some(object) = self.find_object(path).await? else {
            return Ok(());
        };
        if self.is_rival(version, entry, &object) {
            if !self.was_settled(version, path).await? {
                self.record_conflict(version, path, &object).await?;
            }
        } else if version.standing(&object) == Standing::Older {
            self.end_conflict(&version.node, path, &object).await?;
        }
        Ok(())
    }
}
