//! Opens and seals the records of one direction, as RFC 8446 (5.2), RFC 5288 and RFC 7905 lay
//! them out.

use aws_lc_rs::aead::{self, Aad, LessSafeKey, NONCE_LEN, Nonce, UnboundKey};
use rustls::{AlertDescription, ConnectionTrafficSecrets, ContentType};

pub(crate) const HEADER_LEN: usize = 5;
pub(crate) const MAX_PLAINTEXT: usize = 16 << 10;
/// With its header, and the most that any version may add.
pub(crate) const MAX_RECORD: usize = HEADER_LEN + MAX_PLAINTEXT + 2048;
const TAG_LEN: usize = 16;
/// The most that sealing adds to a record's plaintext.
pub(super) const MAX_OVERHEAD: usize = HEADER_LEN + EXPLICIT_LEN + TAG_LEN;
/// TLS 1.2's GCM suites send this much of each nonce.
const EXPLICIT_LEN: usize = 8;
/// What every protected record says, whatever the version.
const VERSION: [u8; 2] = [3, 3];

#[derive(Clone, Copy, PartialEq, Eq)]
enum RecordFormat {
    Tls13,
    Tls12 { explicit_len: usize },
}

pub(super) struct Keys {
    key: LessSafeKey,
    iv: [u8; NONCE_LEN],
    layout: RecordFormat,
    /// The next record's number.
    pub(super) sequence: u64,
}

impl Keys {
    pub(super) fn new(
        (sequence, secrets): (u64, ConnectionTrafficSecrets),
        is_tls13: bool,
    ) -> Option<Self> {
        let (algorithm, key, iv, explicit_len) = match secrets {
            ConnectionTrafficSecrets::Aes128Gcm { key, iv } => {
                (&aead::AES_128_GCM, key, iv, EXPLICIT_LEN)
            }
            ConnectionTrafficSecrets::Aes256Gcm { key, iv } => {
                (&aead::AES_256_GCM, key, iv, EXPLICIT_LEN)
            }
            ConnectionTrafficSecrets::Chacha20Poly1305 { key, iv } => {
                (&aead::CHACHA20_POLY1305, key, iv, 0)
            }
            _ => return None,
        };
        Some(Self {
            key: LessSafeKey::new(UnboundKey::new(algorithm, key.as_ref()).ok()?),
            iv: iv.as_ref().try_into().ok()?,
            layout: if is_tls13 {
                RecordFormat::Tls13
            } else {
                RecordFormat::Tls12 { explicit_len }
            },
            sequence,
        })
    }

    /// The next record's number and nonce. No two calls give the same.
    fn advance(&mut self) -> Option<([u8; 8], [u8; NONCE_LEN])> {
        let (number, mut nonce) = (self.sequence.to_be_bytes(), self.iv);
        self.sequence = self.sequence.checked_add(1)?;
        nonce[NONCE_LEN - number.len()..]
            .iter_mut()
            .zip(number)
            .for_each(|(byte, digit)| *byte ^= digit);
        Some((number, nonce))
    }

    /// Decrypts a whole record to the front of `area`, and gives its type and length. After an
    /// error, `area` holds nothing of use.
    pub(super) fn open(
        &mut self,
        record: &[u8],
        area: &mut [u8],
    ) -> Result<(ContentType, usize), AlertDescription> {
        let forged = AlertDescription::BadRecordMac;
        let (&header, body) = record.split_first_chunk::<HEADER_LEN>().ok_or(forged)?;
        let (number, mut nonce) = self.advance().ok_or(forged)?;
        let (kind, len) = match self.layout {
            RecordFormat::Tls13 => {
                if ContentType::from(header[0]) != ContentType::ApplicationData {
                    return Err(AlertDescription::UnexpectedMessage);
                }
                let inner = self.decrypt(nonce, Aad::from(header), body, area)?;
                if inner.len() > MAX_PLAINTEXT + 1 {
                    return Err(AlertDescription::RecordOverflow);
                }
                // The type is the last byte that is not padding.
                let len = inner
                    .iter()
                    .rposition(|&byte| byte != 0)
                    .ok_or(AlertDescription::UnexpectedMessage)?;
                (inner[len], len)
            }
            RecordFormat::Tls12 { explicit_len } => {
                let (explicit, body) = body.split_at_checked(explicit_len).ok_or(forged)?;
                nonce[NONCE_LEN - explicit_len..].copy_from_slice(explicit);
                let aad = tls12_aad(number, header, body.len().saturating_sub(TAG_LEN));
                (header[0], self.decrypt(nonce, aad, body, area)?.len())
            }
        };
        if len > MAX_PLAINTEXT {
            Err(AlertDescription::RecordOverflow)
        } else {
            Ok((kind.into(), len))
        }
    }

    /// `body` is ciphertext and its tag. Decrypting in place would leave the plaintext to be moved.
    fn decrypt<'a>(
        &self,
        nonce: [u8; NONCE_LEN],
        aad: Aad<impl AsRef<[u8]>>,
        body: &[u8],
        area: &'a mut [u8],
    ) -> Result<&'a [u8], AlertDescription> {
        let forged = AlertDescription::BadRecordMac;
        let (ciphertext, tag) = body.split_last_chunk::<TAG_LEN>().ok_or(forged)?;
        let plain = (area.get_mut(..ciphertext.len())).ok_or(AlertDescription::InternalError)?;
        let nonce = Nonce::assume_unique_for_key(nonce);
        (self.key)
            .open_separate_gather(nonce, aad, ciphertext, tag, plain)
            .map_err(|_| forged)?;
        Ok(plain)
    }

    /// Appends one record to `out`, with `plain`, which has at most `MAX_PLAINTEXT` bytes.
    pub(super) fn seal(
        &mut self,
        kind: ContentType,
        plain: &[u8],
        out: &mut Vec<u8>,
    ) -> Option<()> {
        let (number, nonce) = self.advance()?;
        let (outer, explicit_len, inner) = match self.layout {
            RecordFormat::Tls13 => (ContentType::ApplicationData, 0, &[kind.into()][..]),
            RecordFormat::Tls12 { explicit_len } => (kind, explicit_len, &[][..]),
        };
        let len = explicit_len + plain.len() + inner.len() + TAG_LEN;
        let [high, low] = (len as u16).to_be_bytes();
        let (start, header) = (out.len(), [outer.into(), VERSION[0], VERSION[1], high, low]);
        out.extend_from_slice(&header);
        out.extend_from_slice(&nonce[NONCE_LEN - explicit_len..]);
        let body = out.len();
        out.resize(start + HEADER_LEN + len, 0);
        let (cipher, tail) = out[body..].split_at_mut(plain.len());
        let (key, nonce) = (&self.key, Nonce::assume_unique_for_key(nonce));
        let sealed = match self.layout {
            RecordFormat::Tls13 => {
                key.seal_out_of_place_scatter(nonce, Aad::from(header), plain, cipher, inner, tail)
            }
            RecordFormat::Tls12 { .. } => {
                let aad = tls12_aad(number, header, plain.len());
                key.seal_out_of_place_scatter(nonce, aad, plain, cipher, inner, tail)
            }
        };
        sealed.inspect_err(|_| out.truncate(start)).ok()
    }
}

/// The record's number, its type and version, and its plaintext's length.
fn tls12_aad(number: [u8; 8], header: [u8; HEADER_LEN], len: usize) -> Aad<[u8; 13]> {
    let mut aad = [0; 13];
    aad[..8].copy_from_slice(&number);
    aad[8..11].copy_from_slice(&header[..3]);
    aad[11..].copy_from_slice(&(len as u16).to_be_bytes());
    Aad::from(aad)
}
