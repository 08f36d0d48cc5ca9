//! One attempt to delete a path's object. It spares a newer object, which may be the only copy of its
//! file by now, and a rival's.

use forebay_engine::StorePath;

use super::lookup::{LOOKS, Mirror, Place, Seen};
use super::metadata::{Standing, Version};
use super::unanswered::RequestKind;
use crate::follow::s3::Error;

impl Mirror {
    pub(crate) async fn delete(&self, version: &Version, path: &StorePath) -> Result<(), Error> {
        let kept = self.delete_at_both(version, path).await?;
        if let Some(kept) = &kept {
            self.delete_at_both(version, kept).await?;
            self.unanswered.end_deletion(path, version);
        }
        self.unanswered
            .note_deletion(kept.as_ref().unwrap_or(path), version, true);
        Ok(())
    }

    /// Deletes what a late write has put at a deleted path. It never deletes unseen.
    pub(crate) async fn delete_again(
        &self,
        version: &Version,
        path: &StorePath,
    ) -> Result<(), Error> {
        if self.find_object(path).await?.is_some()
            && let Some(kept) = self.delete_at_both(version, path).await?
        {
            self.delete_at_both(version, &kept).await?;
        }
        self.unanswered.note_recheck(path, version);
        Ok(())
    }

    async fn delete_at_both(
        &self,
        version: &Version,
        path: &StorePath,
    ) -> Result<Option<StorePath>, Error> {
        // The spare key first, since an object there would show once the other had gone.
        if !self.bucket.keeps_names_apart()
            && let Some(kept) = self.delete_at(version, path, true).await?
        {
            return Ok(Some(kept));
        }
        self.delete_at(version, path, false).await
    }

    /// If the key has a rival's object, it gives the path that this node's file is kept as instead.
    pub(super) async fn delete_at(
        &self,
        version: &Version,
        path: &StorePath,
        is_spare: bool,
    ) -> Result<Option<StorePath>, Error> {
        for _ in 0..LOOKS {
            let Place { key, seen, .. } = self.look_at(path, is_spare).await?;
            match &seen {
                Seen::Nothing | Seen::Taken => return Ok(None),
                Seen::Object(object) => {
                    let kept = self.kept_as(&version.node, path, object).await?;
                    if kept.is_some() || version.standing(object) == Standing::Newer {
                        return Ok(kept);
                    }
                }
                Seen::Hidden => {}
            }
            match self.bucket.delete(&key, seen.expected()).await {
                Ok(is_sure) if is_sure || matches!(seen, Seen::Hidden) => return Ok(None),
                Ok(_) | Err(Error::ConditionFailed | Error::Raced) => {}
                Err(error) => {
                    self.unanswered
                        .note_failure(RequestKind::Deletion, path, &error);
                    return Err(error);
                }
            }
        }
        Err(Error::Raced)
    }
}
