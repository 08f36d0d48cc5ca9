//! One attempt to make a key as an event left its path, unless the bucket has something newer.

use std::fs::File;
use std::sync::Arc;
use std::sync::atomic::AtomicU64;
use std::time::SystemTime;

use forebay_engine::{StorePath, StoredFile};
use tokio::sync::Semaphore;

use super::clashes::Folders;
use super::lookup::{Place, Seen};
use super::metadata::{Stamp, Standing, Version};
use super::names::{kept_path, may_be_misread};
use super::transfer::{MIN_PART, Resumption, Transfer};
use super::unanswered::Doubts;
use crate::follow::s3::{Bucket, Error, Key, Object};
use crate::follow::ship::outcomes::{Reason, Unshipped};

/// Files on their way: those that go whole, and apart from them those that go in parts.
const AT_ONCE: usize = 32;
/// How often a key is looked at in one attempt, when each time it has changed before the write.
const LOOKS: usize = 4;

pub(crate) struct Mirror {
    pub(crate) bucket: Bucket,
    pub(crate) doubts: Arc<Doubts>,
    pub(crate) folders: Folders,
    /// Whether the bucket's copy may become the only one.
    pub(crate) is_spool: bool,
    slots: [Semaphore; 2],
    pub(crate) bytes_sent: AtomicU64,
}

/// An event's file, as it is on this disk.
pub(crate) struct LocalFile<'a> {
    pub(crate) entry: &'a StoredFile,
    pub(crate) file: Arc<File>,
    pub(crate) stamp: Stamp,
    pub(crate) etag: String,
    pub(crate) request: &'a str,
    /// Whether this process has committed it and has not set it aside, and no other file of its
    /// event can have its key.
    pub(crate) is_fresh: bool,
}

pub(crate) struct Copied {
    /// Whether this attempt has sent the file.
    pub(crate) is_sent: bool,
    /// Why it is not at its own key, if it is not.
    pub(crate) mark: Option<Unshipped>,
}

/// What came of copying a file for one path.
enum Outcome {
    There {
        key: Key,
        is_spare: bool,
        is_sent: bool,
    },
    Superseded,
    /// The path has another upload's object, which must stay, and so must this file.
    Rival(Object),
}

/// The mark of a file whose object is at `key`, if that is not its own.
fn mark(
    path: &StorePath,
    kept_as: Option<StorePath>,
    key: Key,
    is_spare: bool,
) -> Option<Unshipped> {
    let reason = match kept_as {
        Some(_) => Reason::Conflict,
        None if is_spare => Reason::NameClash,
        None => return None,
    };
    Some(Unshipped {
        kept_as,
        key: Some(key),
        ..Unshipped::new(path, reason)
    })
}

impl Mirror {
    pub(crate) fn new(bucket: Bucket, doubts: Arc<Doubts>, is_spool: bool) -> Self {
        Self {
            bucket,
            doubts,
            folders: Folders::default(),
            is_spool,
            slots: [(); 2].map(|()| Semaphore::new(AT_ONCE)),
            bytes_sent: AtomicU64::new(0),
        }
    }

    /// A place among the requests on their way, for a file of `size` bytes.
    pub(crate) async fn slot(&self, size: u64) -> impl Sized {
        self.slots[usize::from(size > MIN_PART)].acquire().await
    }

    /// The object that the event `version` has made of its file at `path`, if the bucket has it, and
    /// the file's mark.
    pub(crate) async fn find_own(
        &self,
        version: &Version,
        path: &StorePath,
    ) -> Result<Option<(Object, Option<Unshipped>)>, Error> {
        for kept_as in [None, kept_path(path, &version.id)] {
            let Place {
                key,
                is_spare,
                seen,
            } = self.find(kept_as.as_ref().unwrap_or(path)).await?;
            if let Seen::Object(object) = seen
                && version.standing(&object) == Standing::Own
            {
                return Ok(Some((object, mark(path, kept_as, key, is_spare))));
            }
        }
        Ok(None)
    }

    /// Whether the store is known to have checked the bytes of `object`, which `version` has sent. A
    /// whole body is stored before the answer can show that it was not, and only a receipt outlasts
    /// a restart.
    pub(crate) async fn is_checked(
        &self,
        version: &Version,
        path: &StorePath,
        object: &Object,
    ) -> Result<bool, Error> {
        Ok(object.size > MIN_PART || self.was_settled(version, path).await?)
    }

    /// Whether a deletion that is held up on its way could take the only copy of a file at `path`.
    pub(crate) fn fears_deletion(&self, path: &StorePath) -> bool {
        self.is_spool && self.doubts.deletion_feared_for(path).is_some()
    }

    pub(crate) async fn outwait_deletion(&self, path: &StorePath) {
        if let Some(time) = self.doubts.deletion_feared_for(path) {
            tokio::time::sleep(time).await;
        }
    }

    pub(crate) async fn copy(
        &self,
        version: &Version,
        local: &LocalFile<'_>,
        state: &mut Resumption,
    ) -> Result<Copied, Error> {
        let (path, mut kept_as) = (local.entry.path(), None);
        let mut outcome = self.copy_as(path, version, local, state).await?;
        if let Outcome::Rival(rival) = &outcome {
            // The rival may have come after this file's deletion, which must stand.
            if self.was_settled(version, path).await? {
                let mark = match self.find_own(version, path).await? {
                    Some((_, mark)) => mark,
                    None => Some(Unshipped::new(path, Reason::Superseded)),
                };
                return Ok(Copied {
                    is_sent: false,
                    mark,
                });
            }
            let kept = self.record_conflict(version, path, rival).await?;
            outcome = self
                .copy_as(kept_as.insert(kept), version, local, state)
                .await?;
        }
        Ok(match outcome {
            Outcome::There {
                key,
                is_spare,
                is_sent,
            } => Copied {
                is_sent,
                mark: mark(path, kept_as, key, is_spare),
            },
            Outcome::Superseded | Outcome::Rival(_) => Copied {
                is_sent: false,
                mark: Some(Unshipped::new(path, Reason::Superseded)),
            },
        })
    }

    /// Makes the file the object of `path`, at whichever of its keys does no harm.
    async fn copy_as(
        &self,
        path: &StorePath,
        version: &Version,
        local: &LocalFile<'_>,
        state: &mut Resumption,
    ) -> Result<Outcome, Error> {
        // Nothing can have been shipped to a path with this request's id yet, so a look would only cost time.
        let is_own_path = local.is_fresh
            && local.entry.size() <= MIN_PART
            && version.is_named_in(path.as_str())
            && !may_be_misread(path);
        // SeaweedFS shows nothing at the key of a folder that has been emptied, and yet takes no object there.
        let mut is_key_blocked = false;
        for look in 0..LOOKS {
            let mut place = match is_own_path && look == 0 {
                true => self.empty_place(path, false),
                false => self.find(path).await?,
            };
            let is_new = !place.is_spare && matches!(place.seen, Seen::Nothing);
            if is_new && (is_key_blocked || self.would_clash(version, path).await?) {
                place = self.empty_place(path, true);
            }
            match self.write_or_move(path, place, version, local, state).await {
                Err(Error::Conflict { is_own_answer }) => {
                    is_key_blocked = is_new && is_own_answer && !self.bucket.keeps_names_apart();
                }
                Err(Error::Unchecked) => {}
                ended => return ended,
            }
        }
        Err(Error::Conflict {
            is_own_answer: false,
        })
    }

    /// Leaves the path's own key again if it turns out to be another node's folder.
    async fn write_or_move(
        &self,
        path: &StorePath,
        place: Place,
        version: &Version,
        local: &LocalFile<'_>,
        state: &mut Resumption,
    ) -> Result<Outcome, Error> {
        let is_replacement = matches!(&place.seen, Seen::Object(object) if version.standing(object) != Standing::Own);
        let outcome = self.write(path, place, version, local, state).await?;
        if is_replacement
            || !matches!(
                outcome,
                Outcome::There {
                    is_spare: false,
                    ..
                }
            )
            || !self.is_anothers_folder(version, path).await?
        {
            return Ok(outcome);
        }
        let spare = self.look_at(path, true).await?;
        let outcome = self.write(path, spare, version, local, state).await?;
        self.delete_at(version, path, false).await?;
        Ok(outcome)
    }

    async fn write(
        &self,
        path: &StorePath,
        Place {
            key,
            is_spare,
            seen,
        }: Place,
        version: &Version,
        local: &LocalFile<'_>,
        state: &mut Resumption,
    ) -> Result<Outcome, Error> {
        let size = local.entry.size();
        if let Seen::Object(object) = &seen {
            match version.standing(object) {
                _ if self.is_rival(version, local.entry, object) => {
                    return Ok(Outcome::Rival(object.clone()));
                }
                Standing::Older => {}
                Standing::Own
                    if object.size != size
                        || !self.is_checked(version, local.entry.path(), object).await? => {}
                Standing::Own => {
                    return Ok(Outcome::There {
                        key,
                        is_spare,
                        is_sent: false,
                    });
                }
                Standing::Newer => return Ok(Outcome::Superseded),
            }
        }
        let transfer = Transfer {
            bucket: &self.bucket,
            bytes_sent: &self.bytes_sent,
            labels: version.labels(path, local),
            key: key.clone(),
            file: Arc::clone(&local.file),
            size,
            stamp: local.stamp.clone(),
            request: local.request,
        };
        transfer
            .run(seen.expected(), state)
            .await
            .inspect_err(|error| {
                if error.may_yet_land() {
                    self.doubts.note_write(path, SystemTime::now());
                }
            })?;
        self.doubts.end_deletion(path, version);
        Ok(Outcome::There {
            key,
            is_spare,
            is_sent: true,
        })
    }

    /// Spares a newer object, which may be the only copy of its file by now, and a rival's. Gives the
    /// path that the deleted file had in the bucket.
    pub(crate) async fn delete(
        &self,
        version: &Version,
        path: &StorePath,
    ) -> Result<StorePath, Error> {
        let mut path = path.clone();
        if let Some(kept) = self.delete_at_both(version, &path).await? {
            path = kept;
            self.delete_at_both(version, &path).await?;
        }
        Ok(path)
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
    async fn delete_at(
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
    pub(crate) async fn delete_again(
        &self,
        version: &Version,
        path: &StorePath,
    ) -> Result<(), Error> {
        if self.find_object(path).await?.is_some() {
            self.delete(version, path).await?;
        }
        self.doubts.note_recheck(path, version);
        Ok(())
    }
}
