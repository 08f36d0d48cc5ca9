//! Keeps a file and a folder of one name apart in the bucket.
//!
//! Of `a` and `a/b`, SeaweedFS loses the first and MinIO leaves the second out of its listings. So
//! whichever comes later goes to its spare key.
//!
//! Two nodes can both look before either writes, and a spool would then lose a file. So a spool's node
//! marks a folder before it looks for a file of that name, and looks for a mark after it has written a
//! file. At least one of the two sees the other, while both still have their local copies.

use std::sync::Arc;
use std::time::{Duration, Instant};

use bytes::Bytes;
use forebay_engine::StorePath;
use tokio::sync::OnceCell;

use super::lookup::{Mirror, Seen};
use super::metadata::{NODE, Version};
use super::names::{digest, folded, folders_above};
use crate::follow::s3::{Attributes, Content, Error, Expected, Key, Object};

/// How often a folder that is in use is looked at again.
const CHECK_INTERVAL: Duration = Duration::from_secs(60);

impl Mirror {
    /// Whether a new object at the own key of `path` would lie below a file, or hide a folder.
    pub(super) async fn would_clash(
        &self,
        version: &Version,
        path: &StorePath,
    ) -> Result<bool, Error> {
        if self.bucket.keeps_names_apart() {
            return Ok(false);
        }
        let path_text = path.as_str();
        for folder in folders_above(path_text).take_while(|folder| !version.is_named_in(folder)) {
            let look = || self.is_a_file(version, folder);
            if *self.check_of(folder).get_or_try_init(look).await? {
                // The file may be deleted at any time, so the next shipment looks again.
                self.folder_checks.lock().0.remove(folder);
                return Ok(true);
            }
        }
        if version.is_named_in(path_text) {
            return Ok(false);
        }
        self.folder_checks.lock().0.remove(path_text);
        if self.is_spool && self.unanswered.has_write_below(path) {
            return Ok(true);
        }
        let below = self.file_key(&format!("{path_text}/"));
        match self.bucket.has_keys_in(&below).await {
            // A bucket that will not list has no folder to show.
            Err(error) if error.is_refusal() || error.is_not_implemented() => Ok(false),
            found => found,
        }
    }

    fn check_of(&self, folder: &str) -> Arc<OnceCell<bool>> {
        let (checks, since) = &mut *self.folder_checks.lock();
        if since.elapsed() >= CHECK_INTERVAL {
            (*checks, *since) = (Default::default(), Instant::now());
        }
        Arc::clone(checks.entry(folder.to_owned()).or_default())
    }

    /// Whether another node may write below `path` without having seen the object that is now there.
    /// This node's own writes wait for those of the paths above them.
    pub(super) async fn is_anothers_folder(
        &self,
        version: &Version,
        path: &StorePath,
    ) -> Result<bool, Error> {
        if !self.is_spool || self.bucket.keeps_names_apart() || version.is_named_in(path.as_str()) {
            return Ok(false);
        }
        let mark = self.bucket.look_up(&self.mark_key(path.as_str())).await?;
        Ok(mark.is_some_and(|mark| !version.has_node_of(&mark)))
    }

    fn mark_key(&self, folder: &str) -> Key {
        self.bucket.key("folders", &digest(&folded(folder)))
    }

    /// Whether the bucket has a file with the name of `folder`. If not, a spool has marked the folder.
    async fn is_a_file(&self, version: &Version, folder: &str) -> Result<bool, Error> {
        let (file_key, mark_key) = (self.file_key(folder), self.mark_key(folder));
        let is_file = async || match self.look(&file_key).await {
            Ok(seen) => Ok(matches!(seen, Seen::Object(_))),
            // A store that keeps objects as files, as s3s-fs does, may fail to read a folder's key.
            Err(_) => self.bucket.lists(&file_key).await,
        };
        if !self.is_spool {
            return is_file().await;
        }
        // A mark names the one node that has used the folder, or none if there have been several.
        let mark = self.bucket.look_up(&mark_key).await?;
        let covers_us = |mark: &Object| version.has_node_of(mark) || mark.node().is_none();
        if mark.as_ref().is_some_and(covers_us) {
            return is_file().await;
        }
        if is_file().await? {
            return Ok(true);
        }
        let empty = Content::Bytes(Bytes::new());
        let (mut own, shared) = (Attributes::default(), Attributes::default());
        own.metadata.push((NODE, version.node.clone()));
        let put = |attributes, expected| self.bucket.put(&mark_key, &empty, attributes, expected);
        let is_first = mark.is_none()
            && match put(&own, Expected::Nothing).await {
                Err(Error::ConditionFailed | Error::Raced) => false,
                written => written.map(|()| true)?,
            };
        if !is_first {
            put(&shared, Expected::Anything).await?;
        }
        is_file().await
    }
}
