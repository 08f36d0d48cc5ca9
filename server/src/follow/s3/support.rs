//! What this store takes, of the checksums and conditions that stores differ in.
//!
//! The best is tried first. A lesser way is kept only once it has worked where the better failed.

use std::sync::atomic::{AtomicBool, Ordering::Relaxed};

use clap::ValueEnum;
use parking_lot::Mutex;
use serde::{Deserialize, Serialize};

use super::error::Error;

/// What the bucket checks a body by.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize, ValueEnum)]
#[serde(rename_all = "lowercase")]
pub(in crate::follow) enum Checksum {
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

#[derive(Clone, Copy, PartialEq, Eq, ValueEnum)]
pub(in crate::follow) enum ChecksumChoice {
    Auto,
    Crc64nvme,
    Sha256,
    Md5,
}

impl ChecksumChoice {
    pub(super) fn fixed(self) -> Option<Checksum> {
        match self {
            Self::Auto => None,
            Self::Crc64nvme => Some(Checksum::Crc64nvme),
            Self::Sha256 => Some(Checksum::Sha256),
            Self::Md5 => Some(Checksum::Md5),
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

impl Conditions {
    pub(super) fn weaker(self) -> Self {
        match self {
            Self::Standard => Self::Unquoted,
            Self::Unquoted | Self::None => Self::None,
        }
    }
}

/// Stores have taken up conditions one operation at a time.
#[derive(Clone, Copy, Debug)]
pub(super) enum Operation {
    Put,
    Complete,
    Delete,
}

/// A store may check one and not the other.
#[derive(Clone, Copy)]
pub(super) enum BodyKind {
    Object,
    Part,
}

pub(super) struct Dialect {
    checksum: Mutex<Checksum>,
    is_checksum_fixed: bool,
    /// For each kind of body, whether the store has echoed its checksum. One that does not know a
    /// checksum ignores it.
    echoes: [AtomicBool; 2],
    conditions: Mutex<[Conditions; 3]>,
}

impl Dialect {
    pub(super) fn new(fixed: Option<Checksum>) -> Self {
        Self {
            checksum: Mutex::new(fixed.unwrap_or(Checksum::Crc64nvme)),
            is_checksum_fixed: fixed.is_some(),
            echoes: Default::default(),
            conditions: Mutex::new([Conditions::Standard; 3]),
        }
    }

    pub(super) fn checksum(&self) -> Checksum {
        *self.checksum.lock()
    }

    /// The one to try when the store has answered `refused` with `error`.
    pub(super) fn checksum_after(&self, refused: Checksum, error: &Error) -> Option<Checksum> {
        let may_change = !self.is_checksum_fixed || error.may_refuse_two_checksums();
        (may_change && refused != Checksum::Md5).then_some(Checksum::Md5)
    }

    pub(super) fn keep_checksum(&self, taken: Checksum) {
        if std::mem::replace(&mut *self.checksum.lock(), taken) != taken {
            tracing::warn!("ship: the store refuses the faster checksum, so only MD5 is sent");
        }
    }

    pub(super) fn echoes(&self, kind: BodyKind) -> bool {
        self.echoes[kind as usize].load(Relaxed)
    }

    pub(super) fn set_echoes(&self, kind: BodyKind, has_echoed: bool) {
        self.echoes[kind as usize].store(has_echoed, Relaxed);
    }

    pub(super) fn conditions(&self, operation: Operation) -> Conditions {
        self.conditions.lock()[operation as usize]
    }

    pub(super) fn keep_conditions(&self, operation: Operation, taken: Conditions) {
        let kept = &mut self.conditions.lock()[operation as usize];
        if taken == Conditions::None && *kept != taken {
            tracing::warn!(
                "ship: the store takes no condition on a {operation:?}, so one that is held up on its way can undo a later one"
            );
        }
        *kept = taken.max(*kept);
    }
}
