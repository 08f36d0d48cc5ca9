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
        let values: Vec<_> = head.values(name).map(String::from_utf8_lossy).collect();
        let hops = values.iter().rev().flat_map(|value| from_last(value, ','));
        let (mut nearest_first, mut client) = (hops.map(read), peer);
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

/// The items of a list, last first, so that no quote of a client's can take in what a proxy has added.
fn from_last(list: &str, separator: char) -> impl Iterator<Item = &str> {
    let (mut is_quoted, mut follows_quote) = (false, false);
    let items = list.rsplit(move |mark| {
        // A backslash before a quote takes back what that has done.
        is_quoted ^= mark == '"' || (mark == '\\' && follows_quote);
        follows_quote = mark == '"' || (mark == '\\' && follows_quote);
        mark == separator && !is_quoted
    });
    items.map(str::trim)
}

fn element(text: &str) -> Option<IpAddr> {
    let mut pairs = from_last(text, ';').filter_map(|pair| pair.split_once('='));
    let (_, node) = pairs.find(|(name, _)| name.eq_ignore_ascii_case("for"))?;
    address(node.trim_matches('"'))
}

/// With or without a port.
fn address(text: &str) -> Option<IpAddr> {
    let with_port = || text.parse().ok().as_ref().map(SocketAddr::ip);
    let bare = text.trim_matches(['[', ']']).parse().ok();
    bare.or_else(with_port).map(|ip| ip.to_canonical())
}
