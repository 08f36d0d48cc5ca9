//! The checksums that a client says its bytes have: `Content-Digest` and `Repr-Digest`
//! (RFC 9530), and `Content-MD5`.

use base64::Engine;
use base64::alphabet::STANDARD;
use base64::engine::{DecodePaddingMode, GeneralPurpose, GeneralPurposeConfig};
use sfv::{BareItem, Dictionary, ListEntry, Parser};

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
            match header {
                "Content-MD5" => claimed.add_base64(header, Checksum::Md5, value.trim(), 400)?,
                _ => claimed.add_dictionary(header, &value)?,
            }
        }
        Ok(claimed)
    }

    fn add_dictionary(&mut self, header: &'static str, text: &str) -> Result<(), Problem> {
        let unreadable = || malformed(header, "must look like sha-256=:BASE64:");
        let parse = |text: &str| Parser::new(text).parse::<Dictionary>();
        let members = parse(text).or_else(|_| parse(&tidied(text)));
        for (key, member) in members.map_err(|_| unreadable())? {
            let value = match member {
                ListEntry::Item(item) => Some(item.bare_item),
                ListEntry::InnerList(_) => None,
            };
            match (algorithm(key.as_str()), value) {
                (Some(algorithm), Some(BareItem::ByteSequence(digest))) => {
                    self.add(header, algorithm, digest, 400)?;
                }
                // A key alone, as a digest in hex can be, is read as true.
                (Some(_), _) | (None, Some(BareItem::Boolean(true))) => return Err(unreadable()),
                (None, _) => {}
            }
        }
        Ok(())
    }

    pub(crate) fn add_base64(
        &mut self,
        header: &'static str,
        algorithm: Checksum,
        base64: &str,
        mismatch: u16,
    ) -> Result<(), Problem> {
        let digest = BASE64.decode(base64).unwrap_or_default();
        self.add(header, algorithm, digest, mismatch)
    }

    fn add(
        &mut self,
        header: &'static str,
        algorithm: Checksum,
        value: Vec<u8>,
        mismatch: u16,
    ) -> Result<(), Problem> {
        let len = algorithm.digest_len();
        if value.len() != len {
            let rule = format!("must have the {len} bytes of a {algorithm} digest in base64");
            return Err(malformed(header, &rule));
        }
        self.0.push(Digest {
            header,
            algorithm,
            value,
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

fn algorithm(key: &str) -> Option<Checksum> {
    (key == "sha")
        .then_some(Checksum::Sha1)
        .or_else(|| key.parse().ok())
}

/// Takes out what no structured field may have, but clients of released versions may send: capitals in a
/// key, empty members, and any text as a parameter or as the value of an unknown algorithm.
fn tidied(text: &str) -> String {
    let members = text.split(',').filter_map(|member| {
        let member = member.split(';').next()?.trim();
        match member.split_once('=') {
            Some((key, value)) => algorithm(key).map(|known| format!("{}={value}", known.name())),
            None => (!member.is_empty()).then(|| member.to_owned()),
        }
    });
    members.collect::<Vec<_>>().join(",")
}

fn malformed(header: &str, rule: &str) -> Problem {
    Problem::of(ProblemKind::MalformedDigest, format!("{header} {rule}"))
}
