//! What this store takes, of the checksums and conditions that stores differ in.
//!
//! The best is tried first. A lesser way is kept only once it has worked where the better failed.

use clap::ValueEnum;
use serde::{Deserialize, Serialize};

use super::error::Error;

/// What the bucket checks a body by.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize, ValueEnum)]
#[serde(rename_all = "lowercase")]
pub(crate) enum Checksum {
    Crc64nvme,
    Sha256,
    Md5,
}

impl Checksum {
    pub(super) fn header(self) -> &'static str {
        match self {
            Self::Crc64nvme => "x-amz-checksum-crc64nvme",
            Self::Sha256 => "x-amz-checksum-sha256",
            Self::Md5 => "content-md5",
        }
    }

    /// As a multipart upload declares it. MD5 needs no declaring.
    pub(super) fn algorithm(self) -> Option<&'static str> {
        match self {
            Self::Crc64nvme => Some("CRC64NVME"),
            Self::Sha256 => Some("SHA256"),
            Self::Md5 => None,
        }
    }
}

/// How a request says what it expects at its key.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub(super) enum Conditions {
    Standard,
    /// Older Ceph gateways compare an entity tag with its quotes, and so never find it.
    Unquoted,
    None,
}

/// Stores have taken up conditions one operation at a time.
#[derive(Clone, Copy, Debug)]
pub(super) enum Operation {
    Put,
    Complete,
    Delete,
}

/// A store may check the checksums of one kind and not of the other.
#[derive(Clone, Copy)]
pub(super) enum BodyKind {
    Object,
    Part,
}

pub(super) struct Support {
    pub(super) checksum: Checksum,
    is_checksum_fixed: bool,
    /// For each [`BodyKind`], whether the store has echoed its checksum. A store that does not know
    /// a checksum ignores it.
    pub(super) echoes: [bool; 2],
    /// For each [`Operation`].
    pub(super) conditions: [Conditions; 3],
}

impl Support {
    pub(super) fn new(fixed: Option<Checksum>) -> Self {
        Self {
            checksum: fixed.unwrap_or(Checksum::Crc64nvme),
            is_checksum_fixed: fixed.is_some(),
            echoes: [false; 2],
            conditions: [Conditions::Standard; 3],
        }
    }

    /// Whether MD5 alone may be tried, now that the store has answered `sent` with `error`.
    pub(super) fn may_fall_back(&self, sent: Checksum, error: &Error) -> bool {
        sent != Checksum::Md5 && (!self.is_checksum_fixed || error.may_refuse_two_checksums())
    }

    pub(super) fn keep_md5(&mut self) {
        if std::mem::replace(&mut self.checksum, Checksum::Md5) != Checksum::Md5 {
            tracing::warn!("ship: the store refuses the faster checksum, so only MD5 is sent");
        }
    }

    pub(super) fn keep_conditions(&mut self, operation: Operation, taken: Conditions) {
        let kept = &mut self.conditions[operation as usize];
        if taken == Conditions::None && *kept != taken {
            tracing::warn!(
                "ship: the store takes no condition on a {operation:?}, so one that is held up on its way can undo a later one"
            );
        }
        *kept = taken.max(*kept);
    }
}
