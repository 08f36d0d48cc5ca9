//! Keeps a file and a folder of one name apart in the bucket.
//!
//! Of `a` and `a/b`, SeaweedFS loses the first and MinIO leaves the second out of its listings. So
//! whichever comes later goes to its spare key.
//!
//! Two nodes can both look before either writes, and a spool would then lose a file. So a spool's node
//! marks a folder before it looks for a file of that name, and looks for a mark after it has written a
//! file. At least one of the two sees the other, while both still have their local copies.

use std::collections::HashMap;
use std::sync::Arc;
use std::time::{Duration, Instant};

use bytes::Bytes;
use forebay_engine::StorePath;
use parking_lot::Mutex;
use tokio::sync::OnceCell;

use super::copy::Mirror;
use super::lookup::Seen;
use super::metadata::Version;
use super::names::{digest, folded, folders_above};
use crate::follow::s3::{Error, Expected, Key, Source};

/// How long a folder is not looked at again.
const CHECK_LIFE: Duration = Duration::from_secs(60);

/// Whether a file has the folder's name, once that is known.
type Check = Arc<OnceCell<bool>>;

/// The folders that have been checked, or are being, and since when.
#[derive(Default)]
pub(crate) struct Folders(Mutex<HashMap<String, (Check, Instant)>>);

impl Folders {
    fn check_of(&self, folder: &str) -> Check {
        let mut checks = self.0.lock();
        let entry = checks.entry(folder.to_owned());
        Arc::clone(
            &entry
                .or_insert_with(|| (Check::default(), Instant::now()))
                .0,
        )
    }

    fn forget(&self, folder: &str) {
        self.0.lock().remove(folder);
    }

    pub(crate) fn forget_old(&self) {
        self.0
            .lock()
            .retain(|_, (_, since)| since.elapsed() < CHECK_LIFE);
    }
}

impl Mirror {
    /// Whether a new object at the own key of `path` would lie below a file, or hide a folder.
    pub(crate) async fn would_clash(
        &self,
        version: &Version,
        path: &StorePath,
    ) -> Result<bool, Error> {
        if self.bucket.keeps_names_apart() {
            return Ok(false);
        }
        for folder in folders_above(path.as_str()).take_while(|folder| !version.is_named_in(folder))
        {
            let check = self.folders.check_of(folder);
            if *check
                .get_or_try_init(|| self.is_a_file(version, folder))
                .await?
            {
                // The file may be deleted at any time.
                self.folders.forget(folder);
                return Ok(true);
            }
        }
        if version.is_named_in(path.as_str()) {
            return Ok(false);
        }
        self.folders.forget(path.as_str());
        Ok((self.is_spool && self.doubts.fears_write_below(path))
            || self
                .bucket
                .has_keys_below(&self.bucket.file_key(path.as_str()))
                .await?)
    }

    /// Whether another node may write below `path` without having seen the object that is now there.
    /// This node's own writes wait for those of the paths above them.
    pub(crate) async fn is_anothers_folder(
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
        self.bucket.folder_key(&digest(&folded(folder)))
    }

    /// If it says no, a spool has marked the folder.
    async fn is_a_file(&self, version: &Version, folder: &str) -> Result<bool, Error> {
        let (file_key, mark_key) = (self.bucket.file_key(folder), self.mark_key(folder));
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
        if mark
            .as_ref()
            .is_some_and(|mark| version.has_node_of(mark) || mark.node().is_none())
        {
            return is_file().await;
        }
        if is_file().await? {
            return Ok(true);
        }
        let empty = Source::Bytes(Bytes::new());
        let (own, shared) = (version.node_labels(), Default::default());
        let is_first = mark.is_none()
            && match self
                .bucket
                .put(&mark_key, &empty, &own, Expected::Nothing)
                .await
            {
                Err(Error::Conflict { .. }) => false,
                written => written.map(|()| true)?,
            };
        if !is_first {
            self.bucket
                .put(&mark_key, &empty, &shared, Expected::Anything)
                .await?;
        }
        is_file().await
    }
}
