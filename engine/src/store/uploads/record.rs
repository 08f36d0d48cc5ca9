//! A resumable upload's id and its record.

use std::collections::BTreeMap;
use std::io;
use std::time::{Duration, SystemTime};

use serde::{Deserialize, Serialize};
use serde_json::Value;
use sha2::{Digest, Sha256};

use crate::checksum::hex;
use crate::{Field, Receipt, StorePath};

const SECRET_LEN: usize = 16;
/// The end of the year 9999, beyond which a date cannot be written in a header.
const LAST_MILLIS: u64 = 253_402_300_799_000;

/// The node's id, a dash, and 128 bits that cannot be guessed, in hex. The first part lets a load
/// balancer find the node.
#[derive(Clone, Debug, PartialEq, Eq, PartialOrd, Ord, Hash, Serialize)]
#[serde(transparent)]
pub(crate) struct UploadId(String);

impl UploadId {
    pub(crate) fn random(node: &str) -> io::Result<Self> {
        let mut secret = [0; SECRET_LEN];
        // The kernel never cuts a request this small short.
        rustix::rand::getrandom(&mut secret, rustix::rand::GetRandomFlags::empty())?;
        Ok(Self(format!("{node}-{}", hex(&secret))))
    }

    /// The same id for the same `seed`, which must itself hold a secret.
    pub(crate) fn derived(node: &str, seed: &[u8]) -> Self {
        Self(format!(
            "{node}-{}",
            hex(&Sha256::digest(seed)[..SECRET_LEN])
        ))
    }

    /// `None` unless `text` has an id's form, and so is safe as a file's name.
    pub(crate) fn parse(text: &str) -> Option<Self> {
        let (node, secret) = text.split_once('-')?;
        let plain = |part: &str| part.bytes().all(|byte| byte.is_ascii_alphanumeric());
        (node.len() <= 32 && secret.len() == 2 * SECRET_LEN && plain(node) && plain(secret))
            .then(|| Self(text.to_owned()))
    }

    pub(crate) fn as_str(&self) -> &str {
        &self.0
    }

    pub(crate) fn node(&self) -> &str {
        self.0.split_once('-').map_or("", |(node, _)| node)
    }

    pub(super) fn record_name(&self) -> String {
        format!("{}.json", self.0)
    }

    pub(crate) fn data_name(&self) -> String {
        format!("{}.data", self.0)
    }
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "lowercase")]
pub(crate) enum Role {
    /// Becomes a file.
    Whole,
    /// A piece for a concatenation, with no file or event of its own.
    Partial,
    /// A piece that has been used, and whose data is gone.
    Spent,
    /// Was made of pieces, and becomes a file.
    Joined,
}

/// Part of the store's format, which docs/storage.md specifies.
#[derive(Clone, Debug, Serialize, Deserialize)]
pub(crate) struct UploadRecord {
    pub(crate) role: Role,
    /// The bytes that are safely on disk.
    pub(crate) offset: u64,
    pub(crate) length: Option<u64>,
    pub(crate) expires_at_ms: u64,
    pub(crate) folder: Option<StorePath>,
    /// The client's whole name for the file.
    pub(crate) name: Option<String>,
    pub(crate) content_type: Option<String>,
    #[serde(default)]
    pub(crate) fields: Vec<Field>,
    /// Headers of the creating request that the protocol has to give back as they came.
    #[serde(default)]
    pub(crate) echo: BTreeMap<String, String>,
    /// The handler's own data: for the receipt, and for itself.
    pub(crate) meta: Option<Value>,
    pub(crate) scope: Option<Value>,
    /// Present once the upload has been committed.
    pub(crate) receipt: Option<Receipt>,
}

impl UploadRecord {
    pub(crate) fn has_all_bytes(&self) -> bool {
        self.length == Some(self.offset)
    }

    pub(crate) fn is_piece(&self) -> bool {
        matches!(self.role, Role::Partial | Role::Spent)
    }

    pub(crate) fn expires_at(&self) -> SystemTime {
        SystemTime::UNIX_EPOCH + Duration::from_millis(self.expires_at_ms.min(LAST_MILLIS))
    }

    pub(crate) fn has_expired(&self) -> bool {
        self.expires_at() <= SystemTime::now()
    }

    /// Makes this the record of an upload that has been committed.
    pub(crate) fn finish(&mut self, receipt: Receipt, length: u64, expires_at_ms: u64) {
        (self.receipt, self.offset, self.length, self.expires_at_ms) =
            (Some(receipt), length, Some(length), expires_at_ms);
    }
}

pub(super) fn unix_millis(time: SystemTime) -> u64 {
    time.duration_since(SystemTime::UNIX_EPOCH)
        .map_or(0, |since| since.as_millis() as u64)
}
