//! A resumable upload's id and its record.

use std::collections::{BTreeMap, BTreeSet};
use std::io;
use std::time::{Duration, SystemTime};

use data_encoding::HEXLOWER;
use serde::{Deserialize, Serialize};
use serde_json::Value;
use sha2::{Digest, Sha256};

use super::Terms;
use super::finishing::Attempt;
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
        Ok(Self(format!("{node}-{}", HEXLOWER.encode(&secret))))
    }

    /// The same id for the same `seed`, which must itself hold a secret.
    pub(crate) fn derived(node: &str, seed: &[u8]) -> Self {
        Self(format!(
            "{node}-{}",
            HEXLOWER.encode(&Sha256::digest(seed)[..SECRET_LEN])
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

#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "lowercase")]
pub(crate) enum Role {
    /// Becomes a file.
    #[default]
    Whole,
    /// A piece for a concatenation, with no file or event of its own.
    Partial,
    /// A piece that has been used, and whose data is gone.
    Spent,
    /// Was made of pieces, and becomes a file.
    Joined,
}

/// What an upload in the IETF's protocol has beyond one in tus.
#[derive(Clone, Debug, Serialize, Deserialize)]
pub(crate) struct DraftState {
    /// The interop version that it was created with.
    pub(crate) version: u8,
    /// Whether the latest request has said that it brings the end.
    pub(crate) is_ending: bool,
    /// Whether it is stored when it has its length, even if no request has said so.
    pub(crate) ends_at_length: bool,
    /// Where it is to be, if not where the name template puts it.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub(crate) path: Option<(StorePath, PathRule)>,
    /// Headers that give digests of the whole file.
    #[serde(default, skip_serializing_if = "BTreeMap::is_empty")]
    pub(crate) digests: BTreeMap<String, String>,
}

/// What an upload may do at its path.
#[derive(Clone, Copy, Debug, Serialize, Deserialize)]
#[serde(rename_all = "lowercase")]
pub(crate) enum PathRule {
    Create,
    Replace,
    Either,
}

/// Part of the store's format, which docs/store-format.md specifies.
#[derive(Clone, Debug, Default, Serialize, Deserialize)]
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
    /// The headers of a tus upload's creating request that give digests of the whole file.
    #[serde(default, skip_serializing_if = "BTreeMap::is_empty")]
    pub(crate) digests: BTreeMap<String, String>,
    /// The handler's own data: for the receipt, and for itself.
    pub(crate) meta: Option<Value>,
    pub(crate) scope: Option<Value>,
    #[serde(default, skip_serializing_if = "Terms::is_empty")]
    pub(crate) terms: Terms,
    /// Present once the upload has been committed.
    pub(crate) receipt: Option<Receipt>,
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub(crate) draft: Option<DraftState>,
    /// A request that may have committed it, of which only the journal knows.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub(crate) attempt: Option<Attempt>,
}

/// A further line of a record's file, with what has changed since the first.
#[derive(Serialize, Deserialize)]
#[serde(deny_unknown_fields)]
struct Amendment {
    offset: u64,
    expires_at_ms: u64,
    attempt: Option<Attempt>,
    receipt: Option<Receipt>,
}

impl UploadRecord {
    /// A line that a crash has torn is passed over. `None` if that is the first.
    pub(super) fn parse(file: &[u8]) -> Option<Self> {
        let mut values = serde_json::Deserializer::from_slice(file).into_iter();
        let mut record: Self = values.next()?.ok()?;
        let mut lines = file[values.byte_offset()..].rsplit(|&byte| byte == b'\n');
        if let Some(last) = lines.find_map(|line| serde_json::from_slice::<Amendment>(line).ok()) {
            (record.offset, record.expires_at_ms) = (last.offset, last.expires_at_ms);
            record.attempt = last.attempt;
            if let Some(receipt) = last.receipt {
                record.finish(receipt, last.offset, last.expires_at_ms);
            }
        }
        Some(record)
    }

    /// What to append to the file of an earlier state of this record. It has a line break at
    /// both ends, so that what a crash leaves before or after it stays apart.
    pub(super) fn into_amendment(self) -> io::Result<Vec<u8>> {
        let amendment = Amendment {
            offset: self.offset,
            expires_at_ms: self.expires_at_ms,
            attempt: self.attempt,
            receipt: self.receipt,
        };
        let mut line = vec![b'\n'];
        serde_json::to_writer(&mut line, &amendment)?;
        line.push(b'\n');
        Ok(line)
    }

    /// Whether it is to be stored once it has all its bytes.
    pub(crate) fn may_end(&self) -> bool {
        (self.draft.as_ref()).is_none_or(|draft| draft.is_ending || draft.ends_at_length)
    }

    /// Whether it is stored, and its client has said, where it has to, that there is no more.
    pub(crate) fn is_complete(&self) -> bool {
        self.receipt.is_some() && self.draft.as_ref().is_none_or(|draft| draft.is_ending)
    }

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
        self.forget_unshown(&receipt);
        (self.receipt, self.offset, self.length, self.expires_at_ms) =
            (Some(receipt), length, Some(length), expires_at_ms);
        self.attempt = None;
    }

    /// Drops the metadata that `receipt` leaves out or withholds, which no hook needs any longer.
    fn forget_unshown(&mut self, receipt: &Receipt) {
        let shown = receipt.fields().iter().filter(|field| !field.is_withheld());
        let shown: BTreeSet<_> = shown.map(Field::name).collect();
        if shown.len() == self.fields.len() {
            return;
        }
        self.fields.retain(|field| shown.contains(field.name()));
        if let Some(header) = self.echo.remove("Upload-Metadata") {
            let is_shown = |pair: &&str| {
                pair.trim()
                    .split(' ')
                    .next()
                    .is_some_and(|key| shown.contains(key))
            };
            let rest = header
                .split(',')
                .filter(is_shown)
                .collect::<Vec<_>>()
                .join(",");
            self.echo
                .extend((!rest.is_empty()).then(|| ("Upload-Metadata".to_owned(), rest)));
        }
    }
}

pub(super) fn unix_millis(time: SystemTime) -> u64 {
    time.duration_since(SystemTime::UNIX_EPOCH)
        .map_or(0, |since| since.as_millis() as u64)
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn the_last_whole_amendment_counts() {
        let at = |offset| UploadRecord {
            offset,
            ..UploadRecord::default()
        };
        let mut file = serde_json::to_vec_pretty(&at(0)).unwrap();
        let mut expected = 0;
        for offset in [70, 900] {
            let line = at(offset).into_amendment().unwrap();
            for len in 0..line.len() - 1 {
                let torn = [&file, &line[..len], &[0; 3]].concat();
                assert_eq!(UploadRecord::parse(&torn).unwrap().offset, expected);
            }
            file.extend([&line[..9], &line].concat());
            expected = offset;
        }
        assert_eq!(UploadRecord::parse(&file).unwrap().offset, 900);
    }
}
