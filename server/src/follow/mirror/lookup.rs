//! Which key holds a path's object.
//!
//! A path's own key is `files/PATH`. Where the store would let that hide or replace the object of
//! another path, its spare key is used: `clashes/DIGEST`. An object names its path, so one that is
//! found under a folded key is never served, replaced or deleted as another's.

use bytes::Bytes;
use forebay_engine::{Receipt, StorePath};

use super::copy::Mirror;
use super::names::{digest, may_be_misread, may_be_resolved};
use crate::follow::s3::{Error, Expected, Key, Object};

/// One of a path's two keys, and what is there.
pub(crate) struct Place {
    pub(crate) key: Key,
    pub(crate) is_spare: bool,
    pub(crate) seen: Seen,
}

/// What a look at a key has shown.
pub(crate) enum Seen {
    Nothing,
    Object(Object),
    /// The key is another path's, or may be.
    Taken,
    /// The credentials may only write.
    Hidden,
}

impl Seen {
    pub(crate) fn expected(&self) -> Expected<'_> {
        match self {
            Self::Nothing | Self::Taken => Expected::Nothing,
            Self::Object(object) => Expected::Object(object),
            Self::Hidden => Expected::Anything,
        }
    }
}

impl Mirror {
    /// One of the keys of `path`, on the assumption that it is free.
    pub(crate) fn empty_place(&self, path: &StorePath, is_spare: bool) -> Place {
        let key = match is_spare {
            true => self.bucket.spare_key(&digest(path.as_str())),
            false => self.bucket.file_key(path.as_str()),
        };
        Place {
            key,
            is_spare,
            seen: Seen::Nothing,
        }
    }

    pub(crate) async fn look(&self, key: &Key) -> Result<Seen, Error> {
        match self.bucket.look_up(key).await {
            Err(error) if error.has_code("AccessDenied") && !self.is_spool => Ok(Seen::Hidden),
            found => Ok(found?.map_or(Seen::Nothing, Seen::Object)),
        }
    }

    /// A small object, if there is one that the credentials may read.
    pub(crate) async fn read(&self, key: &Key) -> Result<Option<Bytes>, Error> {
        match self.bucket.read_small(key).await {
            Err(error) if error.is_refusal() => Ok(None),
            read => read,
        }
    }

    pub(crate) async fn look_at(&self, path: &StorePath, is_spare: bool) -> Result<Place, Error> {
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

    /// The place that has the object of `path`, or else the first that is not taken.
    pub(crate) async fn find(&self, path: &StorePath) -> Result<Place, Error> {
        let own = self.look_at(path, false).await?;
        if self.bucket.keeps_names_apart() || matches!(own.seen, Seen::Object(_) | Seen::Hidden) {
            return Ok(own);
        }
        let spare = self.look_at(path, true).await?;
        Ok(match (&own.seen, &spare.seen) {
            (Seen::Taken, _) | (_, Seen::Object(_)) => spare,
            _ => own,
        })
    }

    pub(crate) async fn find_object(&self, path: &StorePath) -> Result<Option<Object>, Error> {
        Ok(match self.find(path).await?.seen {
            Seen::Object(object) => Some(object),
            _ => None,
        })
    }

    /// Whether `object`, which the store gave for the own key of `path`, was shipped for that path.
    async fn belongs_to(&self, object: &Object, path: &StorePath) -> Result<bool, Error> {
        if let Some(is_own) = object.is_of_path(path) {
            return Ok(is_own);
        }
        // Earlier releases named no path, but their receipts do.
        let is_suspect = may_be_misread(path) || !path.as_str().is_ascii();
        let receipt = match object.receipt_id().filter(|_| is_suspect) {
            Some(id) => self.read(&self.bucket.receipt_key(id)).await?,
            None => None,
        };
        let receipt = receipt.and_then(|json| serde_json::from_slice::<Receipt>(&json).ok());
        Ok(match receipt {
            Some(receipt) => receipt.files().iter().any(|file| file.path() == path),
            None if !may_be_misread(path) => true,
            // Receipts may have expired. A key that may lead out of its folder must be listed as it is.
            None if object.receipt_id().is_some() && !may_be_resolved(path) => true,
            None => match self
                .bucket
                .lists(&self.bucket.file_key(path.as_str()))
                .await
            {
                Err(error) if error.is_refusal() => false,
                listed => listed?,
            },
        })
    }
}
