//! Which key holds a path's object.
//!
//! A path's own key is `files/PATH`. Where the store would let that hide or replace the object of
//! another path, its spare key is used: `clashes/DIGEST`. An object names its path, so one that is
//! found under a folded key is never served, replaced or deleted as another's.

use std::collections::HashMap;
use std::sync::Arc;
use std::sync::atomic::AtomicU64;
use std::time::Instant;

use bytes::Bytes;
use forebay_engine::StorePath;
use parking_lot::Mutex;
use tokio::sync::OnceCell;

use super::marks::{MarkedReceipt, Reason, Unshipped};
use super::metadata::{ID, Standing, Version};
use super::names::{digest, kept_path, may_be_misread, may_be_resolved};
use super::unanswered::Unanswered;
use crate::follow::s3::{Attributes, Bucket, Content, Error, Expected, Key, Object};
use crate::follow::state::json;

/// How often a key is looked at in one attempt, when each time it has changed before the write.
pub(super) const LOOKS: usize = 4;

/// For each folder, whether a file has its name. Shipments that ask at once share one look.
type FolderChecks = HashMap<String, Arc<OnceCell<bool>>>;

pub(crate) struct Mirror {
    pub(crate) bucket: Bucket,
    pub(crate) unanswered: Arc<Unanswered>,
    /// Whether the bucket's copy may become the only one.
    pub(crate) is_spool: bool,
    pub(crate) bytes_sent: AtomicU64,
    /// The checks that have been made since that time.
    pub(super) folder_checks: Mutex<(FolderChecks, Instant)>,
    had_spares: OnceCell<bool>,
}

/// One of a path's two keys, and what is there.
pub(super) struct Place {
    pub(super) key: Key,
    pub(super) is_spare: bool,
    pub(super) seen: Seen,
}

impl Place {
    /// The mark of the file at `path` when its object is here, if this is not its own key.
    pub(super) fn mark(&self, path: &StorePath, kept_as: Option<StorePath>) -> Option<Unshipped> {
        let reason = match kept_as {
            Some(_) => Reason::Conflict,
            None if self.is_spare => Reason::NameClash,
            None => return None,
        };
        Some(Unshipped {
            kept_as,
            key: Some(self.key.clone()),
            ..Unshipped::new(path, reason)
        })
    }
}

/// What a look at a key has shown.
pub(super) enum Seen {
    Nothing,
    Object(Object),
    /// The key is another path's, or may be.
    Taken,
    /// The credentials may only write.
    Hidden,
}

impl Seen {
    pub(super) fn expected(&self) -> Expected<'_> {
        match self {
            Self::Nothing | Self::Taken => Expected::Nothing,
            Self::Object(object) => Expected::Object(object),
            Self::Hidden => Expected::Anything,
        }
    }
}

impl Mirror {
    pub(crate) fn new(bucket: Bucket, unanswered: Arc<Unanswered>, is_spool: bool) -> Self {
        Self {
            bucket,
            unanswered,
            is_spool,
            bytes_sent: AtomicU64::new(0),
            folder_checks: Mutex::new((HashMap::new(), Instant::now())),
            had_spares: OnceCell::new(),
        }
    }

    pub(super) fn file_key(&self, path: &str) -> Key {
        self.bucket.key("files", path)
    }

    pub(crate) fn receipt_key(&self, id: &str) -> Key {
        self.bucket.key("receipts", &format!("{id}.json"))
    }

    /// One of the keys of `path`, on the assumption that it is free.
    pub(super) fn empty_place(&self, path: &StorePath, is_spare: bool) -> Place {
        let key = match is_spare {
            true => self.bucket.key("clashes", &digest(path.as_str())),
            false => self.file_key(path.as_str()),
        };
        Place {
            key,
            is_spare,
            seen: Seen::Nothing,
        }
    }

    /// Whether an earlier process may have shipped a file to a spare key. Most buckets have none, so
    /// one listing saves a request for each file of a backlog.
    pub(super) async fn had_spares(&self) -> bool {
        let spares = self.bucket.key("clashes", "");
        let list = async || self.bucket.has_keys_in(&spares).await.unwrap_or(true);
        !self.bucket.keeps_names_apart() && *self.had_spares.get_or_init(list).await
    }

    pub(super) async fn look(&self, key: &Key) -> Result<Seen, Error> {
        match self.bucket.look_up(key).await {
            Err(error) if error.has_code("AccessDenied") && !self.is_spool => Ok(Seen::Hidden),
            found => Ok(found?.map_or(Seen::Nothing, Seen::Object)),
        }
    }

    /// A receipt or a record, if there is one that the credentials may read.
    pub(super) async fn read(&self, key: &Key) -> Result<Option<Bytes>, Error> {
        match self.bucket.read_json(key).await {
            Err(error) if error.is_refusal() => Ok(None),
            read => read,
        }
    }

    pub(crate) async fn put_receipt(&self, receipt: &MarkedReceipt) -> Result<(), Error> {
        let id = receipt.event.id();
        self.put_json(&self.receipt_key(id), json(receipt), (ID, id))
            .await
    }

    /// Writes a receipt or a record. Its one item of `metadata` shows a reader that it is no proxy's page.
    pub(super) async fn put_json(
        &self,
        key: &Key,
        json: Vec<u8>,
        metadata: (&'static str, &str),
    ) -> Result<(), Error> {
        let attributes = Attributes {
            content_type: "application/json".into(),
            metadata: vec![(metadata.0, metadata.1.into())],
        };
        self.bucket
            .put(
                key,
                &Content::Bytes(json.into()),
                &attributes,
                Expected::Anything,
            )
            .await
    }

    pub(super) async fn read_receipt(&self, id: &str) -> Result<Option<MarkedReceipt>, Error> {
        let json = self.read(&self.receipt_key(id)).await?;
        Ok(json.and_then(|json| MarkedReceipt::parse(&json)))
    }

    pub(super) async fn look_at(&self, path: &StorePath, is_spare: bool) -> Result<Place, Error> {
        let place = self.empty_place(path, is_spare);
        let seen = match self.look(&place.key).await? {
            seen if is_spare || self.bucket.keeps_names_apart() => seen,
            Seen::Object(object) if self.belongs_to(&object, path).await? => Seen::Object(object),
            Seen::Object(_) => Seen::Taken,
            _ if may_be_misread(path) => Seen::Taken,
            seen => seen,
        };
        Ok(Place { seen, ..place })
    }

    /// The place that has the object of `path`, or else the first that is not taken. Unless the object
    /// `may_be_spare`, the spare key is looked at only when the own key is taken.
    pub(super) async fn find(&self, path: &StorePath, may_be_spare: bool) -> Result<Place, Error> {
        let own = self.look_at(path, false).await?;
        match own.seen {
            Seen::Taken => self.look_at(path, true).await,
            Seen::Nothing if may_be_spare && !self.bucket.keeps_names_apart() => {
                let spare = self.look_at(path, true).await?;
                let is_there = matches!(spare.seen, Seen::Object(_));
                Ok(if is_there { spare } else { own })
            }
            _ => Ok(own),
        }
    }

    pub(crate) async fn find_object(&self, path: &StorePath) -> Result<Option<Object>, Error> {
        Ok(match self.find(path, true).await?.seen {
            Seen::Object(object) => Some(object),
            _ => None,
        })
    }

    /// The object that the event `version` has made of its file at `path`, if the bucket has it, and
    /// the file's mark.
    pub(crate) async fn find_own(
        &self,
        version: &Version,
        path: &StorePath,
    ) -> Result<Option<(Object, Option<Unshipped>)>, Error> {
        for kept_as in [None, kept_path(path, &version.id)] {
            let place = self.find(kept_as.as_ref().unwrap_or(path), true).await?;
            if let Seen::Object(object) = &place.seen
                && version.standing(object) == Standing::Own
            {
                return Ok(Some((object.clone(), place.mark(path, kept_as))));
            }
        }
        Ok(None)
    }

    /// Whether `object`, which the store gave for the own key of `path`, was shipped for that path.
    async fn belongs_to(&self, object: &Object, path: &StorePath) -> Result<bool, Error> {
        if let Some(is_own) = object.is_of_path(path) {
            return Ok(is_own);
        }
        // An object of the first release names no path, but its receipt does.
        let is_suspect = may_be_misread(path) || !path.as_str().is_ascii();
        let receipt = match object.receipt_id().filter(|_| is_suspect) {
            Some(id) => self.read_receipt(id).await?,
            None => None,
        };
        Ok(match receipt {
            Some(receipt) => receipt.event.files().iter().any(|file| file.path() == path),
            None if !may_be_misread(path) => true,
            // Receipts may have expired. A key that may lead out of its folder must be listed as it is.
            None if object.receipt_id().is_some() && !may_be_resolved(path) => true,
            None => match self.bucket.lists(&self.file_key(path.as_str())).await {
                Err(error) if error.is_refusal() => false,
                listed => listed?,
            },
        })
    }
}
