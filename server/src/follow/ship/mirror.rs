//! One attempt to make a key as an event left its path, unless the bucket has something newer.

use std::fs::File;
use std::sync::Arc;
use std::sync::atomic::AtomicU64;
use std::time::SystemTime;

use forebay_engine::{StorePath, StoredFile};
use tokio::sync::Semaphore;

use super::doubts::Doubts;
use super::transfer::{MIN_PART, Resumption, Transfer};
use super::version::{Stamp, Standing, Version};
use crate::follow::s3::{Bucket, Error, Expected, Key, Object};

/// Files on their way: those that go whole, and apart from them those that go in parts.
const AT_ONCE: usize = 32;
/// How often a key is looked at in one attempt, when each time it has changed before the write.
const LOOKS: usize = 4;

pub(in crate::follow) struct Mirror {
    pub(in crate::follow) bucket: Bucket,
    pub(in crate::follow) doubts: Arc<Doubts>,
    /// Whether the bucket's copy may become the only one.
    pub(super) is_spool: bool,
    slots: [Semaphore; 2],
    pub(super) bytes_sent: AtomicU64,
}

/// An event's file, as it is on this disk.
pub(super) struct LocalFile<'a> {
    pub(super) entry: &'a StoredFile,
    pub(super) file: Arc<File>,
    pub(super) stamp: Stamp,
    pub(super) etag: String,
    pub(super) request: &'a str,
    /// Whether this process has committed it, and has not set it aside.
    pub(super) is_fresh: bool,
}

pub(super) enum Copied {
    Now,
    /// The bucket had this event's object, or a newer one.
    Found(Standing),
}

/// What a look at a key has shown.
enum Seen {
    Nothing,
    Object(Object),
    /// The credentials may only write.
    Hidden,
}

impl Seen {
    fn expected(&self) -> Expected<'_> {
        match self {
            Self::Nothing => Expected::Nothing,
            Self::Object(object) => Expected::Object(object),
            Self::Hidden => Expected::Anything,
        }
    }
}

impl Mirror {
    pub(super) fn new(bucket: Bucket, doubts: Arc<Doubts>, is_spool: bool) -> Self {
        Self {
            bucket,
            doubts,
            is_spool,
            slots: [(); 2].map(|()| Semaphore::new(AT_ONCE)),
            bytes_sent: AtomicU64::new(0),
        }
    }

    /// A place among the requests on their way, for a file of `size` bytes.
    pub(in crate::follow) async fn slot(&self, size: u64) -> impl Sized {
        self.slots[usize::from(size > MIN_PART)].acquire().await
    }

    async fn look(&self, key: &Key) -> Result<Seen, Error> {
        match self.bucket.look_up(key).await {
            Err(error) if error.has_code("AccessDenied") && !self.is_spool => Ok(Seen::Hidden),
            found => Ok(found?.map_or(Seen::Nothing, Seen::Object)),
        }
    }

    /// Whether the bucket has the object of the event `version` at `path`.
    pub(super) async fn has(&self, version: &Version, path: &StorePath) -> Result<bool, Error> {
        let seen = self.look(&self.bucket.file_key(path)).await?;
        Ok(matches!(seen, Seen::Object(object) if version.standing(&object) == Standing::Own))
    }

    /// Whether a deletion that is held up on its way could take the only copy of a file at `path`.
    pub(super) fn fears_deletion(&self, path: &StorePath) -> bool {
        self.is_spool && self.doubts.deletion_feared_for(path).is_some()
    }

    pub(super) async fn outwait_deletion(&self, path: &StorePath) {
        if let Some(time) = self.doubts.deletion_feared_for(path) {
            tokio::time::sleep(time).await;
        }
    }

    pub(super) async fn copy(
        &self,
        version: &Version,
        local: LocalFile<'_>,
        state: &mut Resumption,
    ) -> Result<Copied, Error> {
        let (path, size) = (local.entry.path(), local.entry.size());
        let transfer = Transfer {
            bucket: &self.bucket,
            bytes_sent: &self.bytes_sent,
            labels: version.labels(local.entry, &local.stamp, &local.etag),
            key: self.bucket.file_key(path),
            file: local.file,
            size,
            stamp: local.stamp,
            request: local.request,
        };
        // Nothing can have been shipped to a path with this request's id yet, so a look would only cost time.
        let is_own_path =
            local.is_fresh && size <= MIN_PART && path.as_str().contains(local.request);
        for look in 0..LOOKS {
            let seen = match is_own_path && look == 0 {
                true => Seen::Nothing,
                false => self.look(&transfer.key).await?,
            };
            if let Seen::Object(object) = &seen {
                match version.standing(object) {
                    Standing::Older => {}
                    Standing::Own if object.size != size || state.is_unchecked => {}
                    standing => return Ok(Copied::Found(standing)),
                }
            }
            match transfer.run(seen.expected(), state).await {
                Err(Error::Conflict { .. }) => {}
                Err(Error::Unchecked) => state.is_unchecked = true,
                Err(error) if error.may_yet_land() => {
                    self.doubts.note_write(path, SystemTime::now());
                    return Err(error);
                }
                Err(error) => return Err(error),
                Ok(()) => {
                    self.doubts.note_stored(path, version);
                    return Ok(Copied::Now);
                }
            }
        }
        Err(Error::Conflict {
            is_own_answer: false,
        })
    }

    /// Spares a newer object, which may be the only copy of its file by now.
    pub(super) async fn delete(&self, version: &Version, path: &StorePath) -> Result<(), Error> {
        let key = self.bucket.file_key(path);
        for _ in 0..LOOKS {
            let seen = self.look(&key).await?;
            match &seen {
                Seen::Nothing => return Ok(()),
                Seen::Object(object) if version.standing(object) == Standing::Newer => {
                    return Ok(());
                }
                _ => {}
            }
            match self.bucket.delete(&key, seen.expected()).await {
                Ok(is_sure) if is_sure || matches!(seen, Seen::Hidden) => return Ok(()),
                Ok(_) | Err(Error::Conflict { .. }) => {}
                Err(error) => {
                    if error.may_yet_land() {
                        self.doubts.note_deletion(path, SystemTime::now());
                    }
                    return Err(error);
                }
            }
        }
        Err(Error::Conflict {
            is_own_answer: false,
        })
    }

    /// Deletes what a late write has put at a deleted path. It never deletes unseen.
    pub(super) async fn delete_again(
        &self,
        version: &Version,
        path: &StorePath,
    ) -> Result<(), Error> {
        if let Seen::Object(_) = self.look(&self.bucket.file_key(path)).await? {
            self.delete(version, path).await?;
        }
        self.doubts.note_recheck(path, version);
        Ok(())
    }
}
