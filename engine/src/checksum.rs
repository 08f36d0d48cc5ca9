//! Checksums of bytes as they pass.

use std::collections::BTreeMap;
use std::str::FromStr;

use aws_lc_rs::digest;
use crc_fast::CrcAlgorithm;
use data_encoding::HEXLOWER;
use md5::{Digest as _, Md5};

/// A checksum algorithm.
#[derive(
    Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash, strum::Display, strum::IntoStaticStr,
)]
#[strum(serialize_all = "lowercase")]
#[non_exhaustive]
pub enum Checksum {
    /// CRC-32C (Castagnoli), most significant byte first.
    Crc32c,
    /// MD5.
    Md5,
    /// SHA-1.
    Sha1,
    /// SHA-256.
    Sha256,
    /// SHA-512.
    Sha512,
    /// CRC-32 as in gzip, most significant byte first.
    Crc32,
    /// CRC-64/NVME, most significant byte first.
    Crc64Nvme,
}

/// A name that is not one of [`Checksum`]'s.
#[derive(Clone, Debug, thiserror::Error)]
#[error("{0:?} is not a checksum; they are crc32, crc32c, crc64nvme, md5, sha1, sha256 and sha512")]
pub struct UnknownChecksum(String);

impl Checksum {
    pub(crate) const ALL: [Self; 7] = [
        Self::Crc32,
        Self::Crc32c,
        Self::Crc64Nvme,
        Self::Md5,
        Self::Sha1,
        Self::Sha256,
        Self::Sha512,
    ];

    /// Its key in a receipt.
    pub(crate) fn name(self) -> &'static str {
        self.into()
    }

    /// The length of its digest in bytes.
    pub(crate) fn digest_len(self) -> usize {
        match self {
            Self::Crc32 | Self::Crc32c => 4,
            Self::Crc64Nvme => 8,
            Self::Md5 => 16,
            Self::Sha1 => 20,
            Self::Sha256 => 32,
            Self::Sha512 => 64,
        }
    }
}

impl FromStr for Checksum {
    type Err = UnknownChecksum;

    /// Takes any letter case, and `sha-256` for `sha256`.
    fn from_str(name: &str) -> Result<Self, UnknownChecksum> {
        let plain = name.trim().replace('-', "");
        Self::ALL
            .into_iter()
            .find(|algorithm| plain.eq_ignore_ascii_case(algorithm.name()))
            .ok_or_else(|| UnknownChecksum(name.to_owned()))
    }
}

enum Hasher {
    Crc(Box<crc_fast::Digest>),
    /// aws-lc-rs does not offer it.
    Md5(Md5),
    Sha(digest::Context),
}

/// Several checksums of one run of bytes.
#[derive(Default)]
pub(crate) struct Hashers(BTreeMap<Checksum, Hasher>);

impl Hashers {
    pub(crate) fn new(algorithms: impl IntoIterator<Item = Checksum>) -> Self {
        let crc = |algorithm| Hasher::Crc(Box::new(crc_fast::Digest::new(algorithm)));
        let sha = |algorithm| Hasher::Sha(digest::Context::new(algorithm));
        let start = |algorithm| match algorithm {
            Checksum::Crc32 => crc(CrcAlgorithm::Crc32IsoHdlc),
            Checksum::Crc32c => crc(CrcAlgorithm::Crc32Iscsi),
            Checksum::Crc64Nvme => crc(CrcAlgorithm::Crc64Nvme),
            Checksum::Md5 => Hasher::Md5(Md5::new()),
            Checksum::Sha1 => sha(&digest::SHA1_FOR_LEGACY_USE_ONLY),
            Checksum::Sha256 => sha(&digest::SHA256),
            Checksum::Sha512 => sha(&digest::SHA512),
        };
        Self(
            algorithms
                .into_iter()
                .map(|algorithm| (algorithm, start(algorithm)))
                .collect(),
        )
    }

    pub(crate) fn is_empty(&self) -> bool {
        self.0.is_empty()
    }

    pub(crate) fn has_algorithms_of(&self, other: &Self) -> bool {
        self.0.keys().eq(other.0.keys())
    }

    pub(crate) fn update(&mut self, bytes: &[u8]) {
        for hasher in self.0.values_mut() {
            match hasher {
                Hasher::Crc(crc) => crc_fast::Digest::update(crc, bytes),
                Hasher::Md5(md5) => md5.update(bytes),
                Hasher::Sha(sha) => sha.update(bytes),
            }
        }
    }

    pub(crate) fn finish(self) -> Sums {
        let finish = |algorithm: Checksum, hasher| match hasher {
            Hasher::Crc(crc) => {
                let bytes = crc_fast::Digest::finalize(&crc).to_be_bytes();
                bytes[bytes.len() - algorithm.digest_len()..].into()
            }
            Hasher::Md5(md5) => md5.finalize()[..].into(),
            Hasher::Sha(sha) => sha.finish().as_ref().into(),
        };
        Sums(
            self.0
                .into_iter()
                .map(|(algorithm, hasher)| (algorithm, finish(algorithm, hasher)))
                .collect(),
        )
    }
}

#[derive(Clone, Debug, Default)]
pub(crate) struct Sums(BTreeMap<Checksum, Box<[u8]>>);

impl Sums {
    pub(crate) fn get(&self, algorithm: Checksum) -> Option<&[u8]> {
        self.0.get(&algorithm).map(|digest| &**digest)
    }

    /// Those of `algorithms` alone.
    pub(crate) fn only(&self, algorithms: impl Iterator<Item = Checksum>) -> Self {
        let entry = |algorithm| Some((algorithm, self.0.get(&algorithm)?.clone()));
        Self(algorithms.filter_map(entry).collect())
    }

    /// As they stand in a receipt.
    pub(crate) fn to_hex(&self) -> BTreeMap<String, String> {
        self.0
            .iter()
            .map(|(algorithm, digest)| (algorithm.name().to_owned(), HEXLOWER.encode(digest)))
            .collect()
    }
}
