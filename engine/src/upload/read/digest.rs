//! The checksums that a client says its bytes have, in headers or trailers.
//!
//! A digest that is sent is checked, or refused as unreadable. Only algorithms that are not known
//! here are passed over, as RFC 9530 allows.

use std::collections::BTreeMap;

use base64::Engine;
use base64::alphabet::STANDARD;
use base64::engine::{DecodePaddingMode, GeneralPurpose, GeneralPurposeConfig};
use data_encoding::HEXLOWER_PERMISSIVE as HEX;
use sfv::{BareItem, Dictionary, ListEntry, Parser};

use crate::api::ProblemKind;
use crate::checksum::Sums;
use crate::{Checksum, Problem};

pub(crate) const BASE64: GeneralPurpose = GeneralPurpose::new(
    &STANDARD,
    GeneralPurposeConfig::new().with_decode_padding_mode(DecodePaddingMode::Indifferent),
);
/// tus has a status of its own for a mismatch.
const TUS_MISMATCH: u16 = 460;

/// What a field's digests are of. They differ only where a file takes several requests.
#[derive(Clone, Copy, PartialEq, Eq)]
pub(crate) enum Subject {
    Body,
    /// The body in tus, and the file in the IETF's protocol.
    Representation,
    File,
}

#[derive(Clone, Copy)]
enum Syntax {
    /// `sha-256=:BASE64:, …`
    Dictionary,
    /// `SHA-256=VALUE, …`
    Pairs,
    /// `sha256 BASE64`
    Tus,
    /// A value alone, of the algorithm that the field's name gives.
    Value(Checksum),
    /// A value alone, or one of S3's words for why there is none.
    Signed,
    /// `sha256:VALUE`, or a value in hex, whose length gives the algorithm.
    Unnamed,
}

const FIELDS: [(&str, Syntax, Subject); 8] = [
    ("Content-Digest", Syntax::Dictionary, Subject::Body),
    ("Repr-Digest", Syntax::Dictionary, Subject::Representation),
    ("Digest", Syntax::Pairs, Subject::Representation),
    ("Content-MD5", Syntax::Value(Checksum::Md5), Subject::Body),
    ("Upload-Checksum", Syntax::Tus, Subject::Body),
    ("X-Checksum", Syntax::Unnamed, Subject::File),
    ("x-amz-content-sha256", Syntax::Signed, Subject::Body),
    ("x-goog-hash", Syntax::Pairs, Subject::File),
];
/// The starts of names that end in an algorithm.
const PREFIXES: [(&str, Subject); 2] = [
    ("X-Checksum-", Subject::File),
    ("x-amz-checksum-", Subject::Body),
];

/// A header or trailer that gives digests.
struct DigestField<'n> {
    name: &'n str,
    syntax: Syntax,
    subject: Subject,
}

impl<'n> DigestField<'n> {
    fn named(name: &'n str) -> Option<Self> {
        let is = |own: &str| own.eq_ignore_ascii_case(name);
        if let Some((name, syntax, subject)) = FIELDS.into_iter().find(|(own, ..)| is(own)) {
            return Some(Self {
                name,
                syntax,
                subject,
            });
        }
        PREFIXES.into_iter().find_map(|(prefix, subject)| {
            let (start, rest) = name.split_at_checked(prefix.len())?;
            let syntax = Syntax::Value(algorithm(
                start.eq_ignore_ascii_case(prefix).then_some(rest)?,
            )?);
            Some(Self {
                name,
                syntax,
                subject,
            })
        })
    }

    fn read(&self, text: &str) -> Result<Vec<(Checksum, Vec<u8>)>, Problem> {
        let one = |algorithm, text| Ok(vec![(algorithm, decode(algorithm, text))]);
        match self.syntax {
            Syntax::Dictionary => {
                dictionary(text).ok_or_else(|| self.malformed("must look like sha-256=:BASE64:"))
            }
            Syntax::Pairs => {
                pairs(text).ok_or_else(|| self.malformed("must look like sha-256=BASE64"))
            }
            Syntax::Tus => {
                let invalid = |detail: String| Problem::of(ProblemKind::InvalidTusHeader, detail);
                let (name, value) = text.split_once(' ').ok_or_else(|| {
                    invalid(
                        "Upload-Checksum must be an algorithm, a space and a digest in base64"
                            .into(),
                    )
                })?;
                let algorithm = name
                    .parse()
                    .map_err(|error| invalid(format!("in Upload-Checksum, {error}")))?;
                Ok(vec![(
                    algorithm,
                    BASE64.decode(value.trim()).unwrap_or_default(),
                )])
            }
            Syntax::Value(algorithm) => one(algorithm, text),
            Syntax::Signed if text == "UNSIGNED-PAYLOAD" || text.starts_with("STREAMING-") => {
                Ok(Vec::new())
            }
            Syntax::Signed => one(Checksum::Sha256, text),
            Syntax::Unnamed
                if let Some((name, value)) = text.split_once([':', '=', ' '])
                    && let Some(algorithm) = algorithm(name) =>
            {
                one(algorithm, value.trim())
            }
            Syntax::Unnamed => [
                Checksum::Md5,
                Checksum::Sha1,
                Checksum::Sha256,
                Checksum::Sha512,
            ]
            .into_iter()
            .find(|algorithm| text.len() == 2 * algorithm.digest_len() && is_hex(text))
            .map_or(Ok(Vec::new()), |algorithm| one(algorithm, text)),
        }
    }

    fn malformed(&self, rule: &str) -> Problem {
        Problem::of(
            ProblemKind::MalformedDigest,
            format!("{} {rule}", self.name),
        )
    }
}

fn dictionary(text: &str) -> Option<Vec<(Checksum, Vec<u8>)>> {
    let mut found = Vec::new();
    for (key, member) in Parser::new(text).parse::<Dictionary>().ok()? {
        let value = match member {
            ListEntry::Item(item) => Some(item.bare_item),
            ListEntry::InnerList(_) => None,
        };
        match (algorithm(key.as_str()), value) {
            (Some(algorithm), Some(BareItem::ByteSequence(digest))) => {
                found.push((algorithm, digest))
            }
            // A key alone, as a digest in hex can be, is read as true.
            (Some(_), _) | (None, Some(BareItem::Boolean(true))) => return None,
            (None, _) => {}
        }
    }
    Some(found)
}

fn pairs(text: &str) -> Option<Vec<(Checksum, Vec<u8>)>> {
    let mut found = Vec::new();
    for pair in text
        .split(',')
        .map(str::trim)
        .filter(|pair| !pair.is_empty())
    {
        let (name, value) = pair.split_once('=')?;
        // The padding of a digest in base64 must not make it pass for an unknown algorithm's name.
        let is_name = name
            .bytes()
            .all(|byte| byte.is_ascii_alphanumeric() || byte == b'-');
        if !is_name || value.trim_matches('=').is_empty() {
            return None;
        }
        found.extend(algorithm(name).map(|algorithm| (algorithm, decode(algorithm, value))));
    }
    Some(found)
}

fn algorithm(name: &str) -> Option<Checksum> {
    let is_sha1 = name.eq_ignore_ascii_case("sha");
    is_sha1
        .then_some(Checksum::Sha1)
        .or_else(|| name.parse().ok())
}

fn is_hex(text: &str) -> bool {
    text.bytes().all(|byte| byte.is_ascii_hexdigit())
}

/// Takes hex or base64. No digest in one of them could be read as the other. Empty if it is neither.
fn decode(algorithm: Checksum, text: &str) -> Vec<u8> {
    if text.len() == 2 * algorithm.digest_len() && is_hex(text) {
        return HEX.decode(text.as_bytes()).unwrap_or_default();
    }
    BASE64.decode(text).unwrap_or_default()
}

#[derive(Default)]
pub(crate) struct Claimed(Vec<Digest>);

struct Digest {
    field: String,
    algorithm: Checksum,
    value: Vec<u8>,
    /// The status if the bytes have another.
    mismatch: u16,
}

impl Claimed {
    pub(crate) fn read<'h>(
        fields: impl Iterator<Item = (&'h str, &'h [u8])>,
    ) -> Result<Self, Problem> {
        let mut digests = Vec::new();
        for (field, text) in
            fields.filter_map(|(name, text)| Some((DigestField::named(name)?, text)))
        {
            for (algorithm, value) in field.read(String::from_utf8_lossy(text).trim())? {
                let len = algorithm.digest_len();
                if value.len() != len {
                    let rule =
                        format!("must have the {len} bytes of a {algorithm} digest in base64");
                    return Err(field.malformed(&rule));
                }
                digests.push(Digest {
                    field: field.name.to_owned(),
                    algorithm,
                    value,
                    mismatch: if matches!(field.syntax, Syntax::Tus) {
                        TUS_MISMATCH
                    } else {
                        400
                    },
                });
            }
        }
        Ok(Self(digests))
    }

    /// What the field of this name gives digests of, if it gives any.
    pub(crate) fn subject_of(name: &str) -> Option<Subject> {
        DigestField::named(name).map(|field| field.subject)
    }

    /// The fields whose subject `is_whole`, as an upload's record keeps them until its file is.
    pub(crate) fn to_keep<'h>(
        fields: impl Iterator<Item = (&'h str, &'h [u8])>,
        is_whole: impl Fn(Subject) -> bool,
    ) -> BTreeMap<String, String> {
        let mut kept = BTreeMap::<String, String>::new();
        for (field, text) in
            fields.filter_map(|(name, text)| Some((DigestField::named(name)?, text)))
        {
            let text = String::from_utf8_lossy(text);
            if is_whole(field.subject) {
                let all = kept.entry(field.name.to_owned()).or_default();
                if **all != *text {
                    all.extend([if all.is_empty() { "" } else { ", " }, &text]);
                }
            }
        }
        kept
    }

    /// Adds `more` to the fields that a record has `kept`. None may change, or a wrong digest could be erased.
    pub(crate) fn keep_more(
        kept: &mut BTreeMap<String, String>,
        more: BTreeMap<String, String>,
    ) -> Result<(), Problem> {
        if let Some((name, _)) = more
            .iter()
            .find(|&(name, text)| kept.get(name).is_some_and(|own| own != text))
        {
            let detail = format!(
                "{name} differs from the one that an earlier request has given for the file"
            );
            return Err(Problem::of(ProblemKind::MalformedDigest, detail));
        }
        kept.extend(more);
        Ok(())
    }

    /// The algorithms that a field of this name may turn out to use.
    pub(super) fn possible_algorithms(name: &str) -> impl Iterator<Item = Checksum> + use<> {
        let syntax = DigestField::named(name).map(|field| field.syntax);
        Checksum::ALL
            .into_iter()
            .filter(move |&algorithm| match syntax {
                Some(Syntax::Value(only)) => algorithm == only,
                other => other.is_some(),
            })
    }

    pub(crate) fn append(&mut self, mut other: Self) {
        self.0.append(&mut other.0);
    }

    pub(crate) fn algorithms(&self) -> impl Iterator<Item = Checksum> {
        self.0.iter().map(|digest| digest.algorithm)
    }

    /// Refuses a digest that `sums` has no checksum for, as well as one that differs.
    pub(crate) fn verify(&self, sums: &Sums) -> Result<(), Problem> {
        for Digest {
            field,
            algorithm,
            value,
            mismatch,
        } in &self.0
        {
            let Some(actual) = sums.get(*algorithm) else {
                let detail = format!(
                    "the trailer {field} came too late to be checked; announce it with the header Trailer: {field}"
                );
                return Err(Problem::of(ProblemKind::MalformedDigest, detail));
            };
            if actual != value {
                let detail = format!(
                    "{field} gives the {algorithm} {}, but the bytes received have {}",
                    HEX.encode(value),
                    HEX.encode(actual)
                );
                return Err(
                    Problem::of(ProblemKind::ChecksumMismatch, detail).with_status(*mismatch)
                );
            }
        }
        Ok(())
    }
}
