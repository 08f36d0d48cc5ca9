//! The client's address, as proxies tell it in `Forwarded` (RFC 7239) and `X-Forwarded-For`.

use std::net::{IpAddr, SocketAddr};

use super::Head;

/// The address from which the request came to the first trusted proxy, or `None` if `peer`, which
/// must be one, has not said.
///
/// A proxy adds to one of the two headers, and passes the other on as the client wrote it. So where
/// they differ, neither is believed.
pub(crate) fn forwarded_for(
    head: &Head,
    peer: IpAddr,
    is_trusted: impl Fn(IpAddr) -> bool,
) -> Option<IpAddr> {
    let walk = |name, read: fn(&str) -> Option<IpAddr>| {
        head.header(name)?;
        let hops: Vec<_> = head.list(name).collect();
        let mut nearest_first = hops.iter().rev().map(|hop| read(str::from_utf8(hop).ok()?));
        let mut client = peer;
        while is_trusted(client)
            && let Some(Some(address)) = nearest_first.next()
        {
            client = address;
        }
        Some(client)
    };
    match (walk("forwarded", element), walk("x-forwarded-for", address)) {
        (Some(one), Some(other)) if one != other => Some(peer),
        (one, other) => one.or(other),
    }
}

fn element(text: &str) -> Option<IpAddr> {
    let mut pairs = text
        .split(';')
        .filter_map(|pair| pair.trim().split_once('='));
    let (_, node) = pairs.find(|(name, _)| name.eq_ignore_ascii_case("for"))?;
    address(node.trim_matches('"'))
}

/// With or without a port.
fn address(text: &str) -> Option<IpAddr> {
    let with_port = || text.parse().ok().as_ref().map(SocketAddr::ip);
    let bare = text.trim_matches(['[', ']']).parse().ok();
    bare.or_else(with_port).map(|ip| ip.to_canonical())
}
