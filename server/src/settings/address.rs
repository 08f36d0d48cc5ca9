//! The address to listen on, as operators write it.

use std::net::{Ipv4Addr, SocketAddr, ToSocketAddrs};

/// A port alone stays on this machine, and `:PORT` is every address, as it is to Go's servers.
pub(crate) fn listen_address(text: &str) -> Result<SocketAddr, String> {
    let text = text.trim();
    if let Ok(address) = text.parse() {
        return Ok(address);
    }
    let (host, port) = text.rsplit_once(':').unwrap_or(("localhost", text));
    let is_name = |c: char| c.is_ascii_alphanumeric() || "-._".contains(c);
    let (Ok(port), true) = (port.parse::<u16>(), host.chars().all(is_name)) else {
        return Err(
            "write it like 127.0.0.1:8080, [::1]:8080, localhost:8080, :8080 or 8080".into(),
        );
    };
    if host.is_empty() {
        return Ok((Ipv4Addr::UNSPECIFIED, port).into());
    }
    if host.eq_ignore_ascii_case("localhost") {
        return Ok((Ipv4Addr::LOCALHOST, port).into());
    }
    let found = (host, port)
        .to_socket_addrs()
        .map_err(|error| format!("cannot find the address of {host}: {error}"))?;
    found
        .min_by_key(SocketAddr::is_ipv6)
        .ok_or_else(|| format!("{host} has no address"))
}

/// A range of addresses, or one.
pub(crate) fn network(text: &str) -> Result<ipnet::IpNet, &'static str> {
    let one = || {
        text.trim()
            .parse::<std::net::IpAddr>()
            .map(|address| address.to_canonical().into())
    };
    let range = text.trim().parse().or_else(|_| one());
    range.map_err(|_| "not an address or a range; write it like 10.0.0.7, 10.0.0.0/8 or fd00::/8")
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_host_may_be_left_out_or_be_localhost() {
        for (text, address) in [
            ("8080", "127.0.0.1:8080"),
            ("localhost:8080", "127.0.0.1:8080"),
            (":8080", "0.0.0.0:8080"),
            (" [::1]:80", "[::1]:80"),
        ] {
            assert_eq!(listen_address(text), Ok(address.parse().unwrap()));
        }
        for text in [
            "",
            "localhost",
            "127.0.0.1",
            ":65536",
            "::1:80",
            "http://localhost:80",
        ] {
            assert!(
                listen_address(text).unwrap_err().contains("write it like"),
                "{text}"
            );
        }
    }
}
