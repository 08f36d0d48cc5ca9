//! The client's address, as proxies tell it in `Forwarded` (RFC 7239) and `X-Forwarded-For`.

use std::net::{IpAddr, SocketAddr};

use super::Head;

/// The address from which the request came to the first trusted proxy, or `None` if `peer`, which
/// must be one, has not said.
///
/// A proxy adds to one of the two headers, and passes the other on as the client wrote it. So where
/// they name different clients, neither is believed.
pub(crate) fn forwarded_for(
    head: &Head,
    peer: IpAddr,
    is_trusted: impl Fn(IpAddr) -> bool,
) -> Option<IpAddr> {
    // Also says whether the header has left the client unnamed.
    let walk = |name, node: fn(&str) -> Option<&str>| {
        let values: Vec<_> = head.values(name).map(String::from_utf8_lossy).collect();
        let hops = values.iter().rev().flat_map(|value| from_last(value, ','));
        let (mut nearest_first, mut client) = (hops.map(node), peer);
        while is_trusted(client) {
            match nearest_first.next().map(|node| node.map(address)) {
                Some(Some(Some(address))) => client = address,
                Some(None) => return Some((client, true)),
                None | Some(Some(None)) => break,
            }
        }
        (!values.is_empty()).then_some((client, false))
    };
    match (
        walk("forwarded", node_for),
        walk("x-forwarded-for", |node| Some(node)),
    ) {
        (Some((one, false)), Some((other, _))) if one != other => Some(peer),
        (one, other) => other.or(one).map(|(client, _)| client),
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

/// An element need not have one: a proxy may tell only `proto` or `host` there.
fn node_for(element: &str) -> Option<&str> {
    let mut pairs = from_last(element, ';').filter_map(|pair| pair.split_once('='));
    let (_, node) = pairs.find(|(name, _)| name.eq_ignore_ascii_case("for"))?;
    Some(node.trim_matches('"'))
}

/// With or without a port, which may be obfuscated, as in `192.0.2.7:_a1`.
fn address(text: &str) -> Option<IpAddr> {
    let text = text.split_once(":_").map_or(text, |(address, _)| address);
    let with_port = || text.parse().ok().as_ref().map(SocketAddr::ip);
    let bare = text.trim_matches(['[', ']']).parse().ok();
    bare.or_else(with_port).map(|ip| ip.to_canonical())
}
