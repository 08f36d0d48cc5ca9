//! URLs and origins as operators write them, and the hosts in them.

use std::net::IpAddr;

use url::{Position, Url};

const FAULT: &str = "write it like https://example.com, in ASCII and with no user or query";

/// A URL with no user or query.
#[derive(Clone)]
pub(crate) struct BaseUrl(Url);

impl BaseUrl {
    /// Takes only http and https.
    pub(crate) fn parse(text: &str) -> Result<Self, &'static str> {
        let url = Self::in_any_scheme(text)?;
        url.is_web().then_some(url).ok_or(FAULT)
    }

    fn in_any_scheme(text: &str) -> Result<Self, &'static str> {
        let is_plain = |c: char| c.is_ascii_alphanumeric() || "+-._~/%:[]".contains(c);
        let url = Self(Url::parse(text).map_err(|_| FAULT)?);
        // A slip for http or https, and no app's own scheme.
        let is_misspelt = url.0.scheme().starts_with("ht") && !url.is_web();
        let is_usable = text.trim().chars().all(is_plain) && url.0.has_host() && !is_misspelt;
        is_usable.then_some(url).ok_or(FAULT)
    }

    fn is_web(&self) -> bool {
        matches!(self.0.scheme(), "http" | "https")
    }

    /// As a browser spells it.
    pub(crate) fn origin(&self) -> String {
        self.0[..Position::BeforePath].to_ascii_lowercase()
    }

    /// Whether only this machine can reach it.
    pub(crate) fn is_loopback(&self) -> bool {
        self.0.host_str().is_some_and(is_loopback_host)
    }

    /// `path` begins with a slash.
    pub(crate) fn join(&self, path: &str) -> String {
        format!("{}{path}", self.0.as_str().trim_end_matches('/'))
    }
}

/// A value of `--cors-origin`. Apps and extensions have schemes of their own, as in `capacitor://localhost`.
pub(crate) fn parse_origin(text: &str) -> Result<String, &'static str> {
    if text.trim() == "*" {
        return Ok("*".into());
    }
    let url = BaseUrl::in_any_scheme(text)?;
    let is_bare = url.0.path().trim_end_matches('/').is_empty();
    is_bare.then(|| url.origin()).ok_or("an origin has no path")
}

/// Whether `authority`, with or without a port, can only mean this machine (RFC 6761, 6.3).
pub(crate) fn is_loopback_host(authority: &str) -> bool {
    let host = match authority.rsplit_once(':') {
        Some((host, port)) if !port.contains(']') => host,
        _ => authority,
    };
    let bare = host
        .strip_prefix('[')
        .and_then(|host| host.strip_suffix(']'));
    let address = bare.unwrap_or(host).parse::<IpAddr>();
    let last_label = host.rsplit_once('.').map_or(host, |(_, last)| last);
    last_label.eq_ignore_ascii_case("localhost")
        || address.is_ok_and(|ip| ip.to_canonical().is_loopback())
}
