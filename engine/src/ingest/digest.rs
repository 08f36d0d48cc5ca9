//! The checksums that a client says its bytes have: `Content-Digest` and `Repr-Digest`
//! (RFC 9530), and `Content-MD5`.

use base64::Engine;
use base64::alphabet::STANDARD;
use base64::engine::{DecodePaddingMode, GeneralPurpose, GeneralPurposeConfig};

use crate::checksum::{Sums, hex};
use crate::problem::ProblemKind;
use crate::{Checksum, Problem};

pub(crate) const BASE64: GeneralPurpose = GeneralPurpose::new(
    &STANDARD,
    GeneralPurposeConfig::new().with_decode_padding_mode(DecodePaddingMode::Indifferent),
);
const HEADERS: [&str; 3] = ["Content-Digest", "Repr-Digest", "Content-MD5"];

#[derive(Default)]
pub(crate) struct Claimed(Vec<Digest>);

struct Digest {
    header: &'static str,
    algorithm: Checksum,
    value: Vec<u8>,
    /// The status if the bytes have another.
    mismatch: u16,
}

impl Claimed {
    /// Algorithms that are not known here are passed over, as the RFC allows.
    pub(crate) fn read<'h>(
        headers: impl Iterator<Item = (&'h str, &'h [u8])>,
    ) -> Result<Self, Problem> {
        let mut claimed = Self::default();
        for (name, value) in headers {
            let Some(header) = HEADERS
                .into_iter()
                .find(|header| header.eq_ignore_ascii_case(name))
            else {
                continue;
            };
            let value = String::from_utf8_lossy(value);
            if header == "Content-MD5" {
                claimed.add(header, Checksum::Md5, value.trim(), 400)?;
                continue;
            }
            for member in value
                .split(',')
                .map(str::trim)
                .filter(|member| !member.is_empty())
            {
                let member = member.split(';').next().unwrap_or_default();
                let (key, digest) = member
                    .split_once('=')
                    .ok_or_else(|| malformed(header, "must look like sha-256=:BASE64:"))?;
                let Some(algorithm) = (if key == "sha" {
                    Some(Checksum::Sha1)
                } else {
                    key.parse().ok()
                }) else {
                    continue;
                };
                let digest = digest
                    .strip_prefix(':')
                    .and_then(|digest| digest.strip_suffix(':'));
                claimed.add(
                    header,
                    algorithm,
                    digest
                        .ok_or_else(|| malformed(header, "must have its digest between colons"))?,
                    400,
                )?;
            }
        }
        Ok(claimed)
    }

    pub(crate) fn add(
        &mut self,
        header: &'static str,
        algorithm: Checksum,
        base64: &str,
        mismatch: u16,
    ) -> Result<(), Problem> {
        let len = algorithm.digest_len();
        let digest = BASE64
            .decode(base64)
            .ok()
            .filter(|digest| digest.len() == len);
        let digest = digest.ok_or_else(|| {
            malformed(
                header,
                &format!("must have the {len} bytes of a {algorithm} digest in base64"),
            )
        })?;
        self.0.push(Digest {
            header,
            algorithm,
            value: digest,
            mismatch,
        });
        Ok(())
    }

    pub(crate) fn append(&mut self, mut other: Self) {
        self.0.append(&mut other.0);
    }

    pub(crate) fn algorithms(&self) -> impl Iterator<Item = Checksum> {
        self.0.iter().map(|digest| digest.algorithm)
    }

    pub(crate) fn verify(&self, sums: &Sums) -> Result<(), Problem> {
        for Digest {
            header,
            algorithm,
            value: digest,
            mismatch,
        } in &self.0
        {
            let actual = sums.get(*algorithm).unwrap_or_default();
            if actual != digest {
                let detail = format!(
                    "{header} gives the {algorithm} {}, but the bytes received have {}",
                    hex(digest),
                    hex(actual)
                );
                return Err(
                    Problem::of(ProblemKind::ChecksumMismatch, detail).with_status(*mismatch)
                );
            }
        }
        Ok(())
    }
}

fn malformed(header: &str, rule: &str) -> Problem {
    Problem::of(ProblemKind::MalformedDigest, format!("{header} {rule}"))
}
