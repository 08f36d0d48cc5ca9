//! A resumable upload's record.

use std::collections::{BTreeMap, BTreeSet};
use std::io;
use std::time::{Duration, SystemTime};

use serde::{Deserialize, Serialize};
use serde_json::{Map, Value};

use super::{Terms, UploadId};
use crate::io::Area;
use crate::{Field, Receipt, StorePath};

/// The end of the year 9999, beyond which a date cannot be written in a header.
const LAST_MILLIS: u64 = 253_402_300_799_000;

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

/// The protocol that created an upload, with what only that protocol has to keep.
#[derive(Clone, Debug, Default, Serialize, Deserialize)]
#[serde(untagged)]
pub(crate) enum Dialect {
    #[default]
    Tus,
    Draft(DraftState),
}

impl Dialect {
    fn is_tus(&self) -> bool {
        matches!(self, Self::Tus)
    }

    /// Whether the latest request has said that it brings the end. In tus, only the length does.
    pub(crate) fn is_ending(&self) -> bool {
        matches!(self, Self::Draft(draft) if draft.is_ending)
    }

    pub(crate) fn set_ending(&mut self, is_ending: bool) {
        if let Self::Draft(draft) = self {
            draft.is_ending = is_ending;
        }
    }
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
    /// The headers that give digests of the whole file.
    #[serde(default, skip_serializing_if = "BTreeMap::is_empty")]
    pub(crate) digests: BTreeMap<String, String>,
    /// The handler's own data: for the receipt, and for itself.
    pub(crate) meta: Option<Value>,
    pub(crate) scope: Option<Value>,
    #[serde(default, skip_serializing_if = "Terms::is_empty")]
    pub(crate) terms: Terms,
    /// Present once the upload has been committed.
    pub(crate) receipt: Option<Receipt>,
    #[serde(default, rename = "draft", skip_serializing_if = "Dialect::is_tus")]
    pub(crate) dialect: Dialect,
    /// Whether its file must be replaced and not appended to, as when secrets have left the record.
    #[serde(skip)]
    pub(crate) must_rewrite: bool,
}

impl UploadRecord {
    /// `None` if there is none. Only a power cut with sync off leaves one that cannot be read.
    pub(in crate::store) fn read(area: &Area, id: &UploadId) -> io::Result<Option<Self>> {
        Ok(Self::read_keys(area, id)?.and_then(Self::of_keys))
    }

    pub(in crate::store) fn read_keys(
        area: &Area,
        id: &UploadId,
    ) -> io::Result<Option<Map<String, Value>>> {
        Ok(area.read(&id.record_name())?.map(|file| latest_keys(&file)))
    }

    fn of_keys(mut keys: Map<String, Value>) -> Option<Self> {
        // A record may have the whole file's digests within `draft`.
        if let Some(digests) = keys.get_mut("draft").and_then(|own| own.get_mut("digests")) {
            let digests = digests.take();
            keys.insert("digests".into(), digests);
        }
        let mut record = Self::deserialize(Value::Object(keys)).ok()?;
        if let Some(receipt) = record.receipt.take() {
            record.finish(receipt, record.offset);
        }
        Some(record)
    }

    /// Whether it is to be stored, once it has `offset` bytes.
    pub(crate) fn is_ready_at(&self, offset: u64) -> bool {
        let may_end = match &self.dialect {
            Dialect::Tus => !self.is_piece(),
            Dialect::Draft(draft) => draft.is_ending || draft.ends_at_length,
        };
        may_end && self.length == Some(offset) && self.receipt.is_none()
    }

    /// Whether it is stored, and its client has said, where it has to, that there is no more.
    pub(crate) fn is_complete(&self) -> bool {
        self.receipt.is_some() && (self.dialect.is_tus() || self.dialect.is_ending())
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
    pub(crate) fn finish(&mut self, receipt: Receipt, length: u64) {
        self.forget_unshown(&receipt);
        (self.receipt, self.offset, self.length) = (Some(receipt), length, Some(length));
    }

    /// Drops the metadata that `receipt` leaves out or withholds, which no hook needs any longer.
    fn forget_unshown(&mut self, receipt: &Receipt) {
        let shown = receipt.fields().iter().filter(|field| !field.is_withheld());
        let shown: BTreeSet<_> = shown.map(Field::name).collect();
        if shown.len() == self.fields.len() {
            return;
        }
        self.must_rewrite = true;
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

/// The keys of a record's first object, with those of the last whole line after it in their place.
fn latest_keys(file: &[u8]) -> Map<String, Value> {
    let mut objects = serde_json::Deserializer::from_slice(file).into_iter();
    let mut keys: Map<_, _> = objects.next().and_then(Result::ok).unwrap_or_default();
    let mut lines = file[objects.byte_offset()..].rsplit(|&byte| byte == b'\n');
    let last = lines.find_map(|line| serde_json::from_slice::<Map<_, _>>(line).ok());
    keys.extend(last.unwrap_or_default());
    keys
}

pub(super) fn unix_millis(time: SystemTime) -> u64 {
    time.duration_since(SystemTime::UNIX_EPOCH)
        .map_or(0, |since| since.as_millis() as u64)
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn the_last_whole_line_counts() {
        let at = |offset| UploadRecord {
            offset,
            ..UploadRecord::default()
        };
        let offset_in = |file: &[u8]| UploadRecord::of_keys(latest_keys(file)).unwrap().offset;
        let mut file = serde_json::to_vec_pretty(&at(0)).unwrap();
        let mut expected = 0;
        for offset in [70, 900] {
            let line = [b"\n", &serde_json::to_vec(&at(offset)).unwrap()[..], b"\n"].concat();
            for len in 0..line.len() - 1 {
                assert_eq!(
                    offset_in(&[&file, &line[..len], &[0; 3]].concat()),
                    expected
                );
            }
            file.extend([&line[..9], &line].concat());
            expected = offset;
        }
        assert_eq!(offset_in(&file), 900);
    }
}
