//! Whether a request comes from a program on this machine. A proxy on this machine connects from
//! loopback too, so the peer's address alone does not tell.

use forebay_engine::{Problem, Request};

use crate::problem::ServerProblem;
use crate::settings::url::is_loopback_host;

/// What proxies, tunnels and CDNs add, besides `X-Forwarded-*`. Clients send none of these.
const PROXY_HEADERS: [&str; 7] = [
    "forwarded",
    "via",
    "x-real-ip",
    "x-client-ip",
    "true-client-ip",
    "cf-connecting-ip",
    "x-envoy-external-address",
];

/// The flags of which any one closes an open server.
pub(super) const ACCESS_FLAGS: &str = "--token, --ticket-secret, --approve or --anonymous RIGHTS";

pub(super) fn is_local(request: &Request) -> bool {
    request.peer().ip().to_canonical().is_loopback()
        && foreign_host(request).is_none()
        && proxy_header(request).is_none()
}

/// The guard of an open server, which listens on loopback only.
pub(super) fn refuse_relayed(request: &Request) -> Result<(), Problem> {
    let whom = match (foreign_host(request), proxy_header(request)) {
        (Some(host), _) => format!("only to localhost and not to {host:?}"),
        (_, Some(name)) => format!("no request that a proxy has passed on, as {name} shows"),
        (None, None) => return Ok(()),
    };
    Err(ServerProblem::ForeignHost.because(format!(
        "this server has no credentials, so it answers {whom}; give it {ACCESS_FLAGS}"
    )))
}

/// The name that a proxy was reached by, or one that a web page has pointed at this machine.
fn foreign_host(request: &Request) -> Option<&str> {
    request.host().filter(|host| !is_loopback_host(host))
}

fn proxy_header(request: &Request) -> Option<&str> {
    const FAMILY: &str = "x-forwarded-";
    request.headers().map(|(name, _)| name).find(|name| {
        let start = name.get(..FAMILY.len());
        start.is_some_and(|start| start.eq_ignore_ascii_case(FAMILY))
            || PROXY_HEADERS
                .iter()
                .any(|known| known.eq_ignore_ascii_case(name))
    })
}
