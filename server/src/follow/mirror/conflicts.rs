//! Rivals: uploads of one path that may not replace each other.
//!
//! The one that is shipped second is kept under another path, but its node's disk still has it under
//! the first. A deletion there names only the path, so a record in `conflicts/` leads it to the kept
//! file and away from the rival's. The record is in the bucket, since the disk may be full.

use forebay_engine::{StorePath, StoredFile};

use super::lookup::Mirror;
use super::marks::Reason::{Changed, Missing, Refused};
use super::marks::Unshipped;
use super::metadata::{NODE, Standing, Version};
use super::names::{digest, kept_path};
use crate::follow::s3::{Error, Expected, Key, Object};
use crate::follow::state::json;

impl Mirror {
    /// Whether `object`, which is at the path of `entry`, may neither replace that file nor be replaced
    /// by it. A create-only upload promises both, but its node sees only its own disk for sure.
    pub(crate) fn is_rival(&self, version: &Version, entry: &StoredFile, object: &Object) -> bool {
        match version.standing(object) {
            Standing::Own => false,
            Standing::Older => {
                entry.is_create_only() && !self.unanswered.is_deleted(entry.path(), object)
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
        let receipt = self.read_receipt(&version.id).await?;
        let is_open = |mark: &Unshipped| {
            mark.path == *path && matches!(mark.reason, Refused | Missing | Changed)
        };
        Ok(receipt.is_some_and(|receipt| !receipt.unshipped.iter().any(is_open)))
    }

    /// A record holds for one node, and for as long as `rival` is at `path`.
    fn record_key(&self, node: &str, path: &StorePath, rival: &Object) -> Key {
        let id = rival.receipt_id().unwrap_or(&rival.etag);
        let name = digest(&format!("{node}\n{id}\n{}", path.as_str()));
        self.bucket.key("conflicts", &name)
    }

    /// Records that this node's file at `path` is not `rival`, and gives the path to keep it as.
    pub(super) async fn record_conflict(
        &self,
        version: &Version,
        path: &StorePath,
        rival: &Object,
    ) -> Result<StorePath, Error> {
        let kept = kept_path(path, &version.id)
            .ok_or_else(|| std::io::Error::other("the event's id cannot be a file's name"))?;
        let key = self.record_key(&version.node, path, rival);
        self.put_json(&key, json(&kept), (NODE, &version.node))
            .await?;
        Ok(kept)
    }

    /// The path that the file of `node` has in the bucket, if it lost `path` to `object`.
    pub(super) async fn kept_as(
        &self,
        node: &str,
        path: &StorePath,
        object: &Object,
    ) -> Result<Option<StorePath>, Error> {
        let record = self.read(&self.record_key(node, path, object)).await?;
        Ok(record.and_then(|json| serde_json::from_slice(&json).ok()))
    }

    /// Removes any record by which a deletion of `path` on `node` would spare `object`.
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
        let is_gone = self.bucket.delete(&key, Expected::Anything).await?
            || self.bucket.look_up(&key).await?.is_none();
        if is_gone { Ok(()) } else { Err(Error::Raced) }
    }

    /// For a file that is not shipped: sets the records so that its deletion takes only an object
    /// that the file would have replaced.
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
