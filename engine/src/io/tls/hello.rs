//! Chooses the key exchange from a client's first message (RFC 8446, 4.1.2).
//!
//! rustls takes the group that it ranks highest, and if the client has sent no share for that one,
//! asks for it at the cost of a round trip. So each connection gets settings that know one group
//! alone. Nothing is checked here: rustls reads the same message afterwards.

use std::sync::Arc;

use rustls::{ProtocolVersion, ServerConfig};

const SUPPORTED_GROUPS: u16 = 10;
const SUPPORTED_VERSIONS: u16 = 43;
const KEY_SHARE: u16 = 51;

/// The settings that a connection may start from. They differ only in their groups.
#[derive(Debug)]
pub(super) struct Configs {
    /// Each has one group.
    pub(super) by_group: Vec<Arc<ServerConfig>>,
    /// For a client that suits none of those, so that rustls tells it why.
    pub(super) other: Arc<ServerConfig>,
}

impl Configs {
    /// A group that the client has sent a share for comes first, then one that is safe from quantum
    /// computers, and then the client's order decides. `hello` is the message without its header.
    pub(super) fn choose(&self, hello: &[u8]) -> &Arc<ServerConfig> {
        let offer = Offer::read(hello).unwrap_or_default();
        let rank = |config: &ServerConfig| {
            let group = config.crypto_provider().kx_groups.first()?;
            let name = group.name().into();
            let place = numbers(offer.groups).position(|offered| offered == name)?;
            // TLS 1.2 has all groups but the post-quantum ones.
            let is_classical = group.usable_for_version(ProtocolVersion::TLSv1_2);
            (offer.has_tls13 || is_classical).then(|| (!offer.has_share(name), is_classical, place))
        };
        let ranked = (self.by_group.iter()).filter_map(|config| Some((rank(config)?, config)));
        let best = ranked.min_by_key(|&(rank, _)| rank);
        best.map_or(&self.other, |(_, config)| config)
    }
}

#[derive(Default)]
struct Offer<'a> {
    has_tls13: bool,
    groups: &'a [u8],
    shares: &'a [u8],
}

impl<'a> Offer<'a> {
    fn read(mut hello: &'a [u8]) -> Option<Self> {
        // The version and the random; then the session, the suites and the compressions.
        hello.split_off(..2 + 32)?;
        for width in [1, 2, 1] {
            vector(&mut hello, width)?;
        }
        let mut offer = Self::default();
        for (kind, mut data) in entries(vector(&mut hello, 2)?) {
            match kind {
                SUPPORTED_GROUPS => offer.groups = vector(&mut data, 2)?,
                KEY_SHARE => offer.shares = vector(&mut data, 2)?,
                SUPPORTED_VERSIONS => {
                    let mut versions = numbers(vector(&mut data, 1)?).map(ProtocolVersion::from);
                    offer.has_tls13 = versions.any(|version| version == ProtocolVersion::TLSv1_3);
                }
                _ => {}
            }
        }
        Some(offer)
    }

    fn has_share(&self, group: u16) -> bool {
        entries(self.shares).any(|(shared, _)| shared == group)
    }
}

/// Takes off the front of `bytes` a length that is `width` bytes wide, and what it covers.
pub(super) fn vector<'a>(bytes: &mut &'a [u8], width: usize) -> Option<&'a [u8]> {
    let digits = bytes.split_off(..width)?.iter();
    bytes.split_off(..digits.fold(0, |len, &digit| len << 8 | usize::from(digit)))
}

fn numbers(bytes: &[u8]) -> impl Iterator<Item = u16> {
    (bytes.as_chunks().0.iter()).map(|&pair| u16::from_be_bytes(pair))
}

/// Extensions and key shares alike are each a number and a vector.
fn entries(mut bytes: &[u8]) -> impl Iterator<Item = (u16, &[u8])> {
    std::iter::from_fn(move || {
        let number = numbers(bytes.split_off(..2)?).next()?;
        Some((number, vector(&mut bytes, 2)?))
    })
}
