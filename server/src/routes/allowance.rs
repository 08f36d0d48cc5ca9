//! `GET /files/?access`: what the client may do, so that a page can say so before it sends a byte.

use forebay_engine::{Reply, Request};
use serde_json::json;

use super::listing::private_json;
use crate::access::Grant;

/// The server's own, of which an empty one allows all.
pub(crate) struct Filters {
    pub(crate) types: Vec<String>,
    pub(crate) extensions: Vec<String>,
}

pub(super) fn is_asked_for(request: &Request, rest: &str) -> bool {
    rest.is_empty() && request.method() == "GET" && request.query("access").is_some()
}

pub(super) fn describe(request: &Request, grant: &Grant, filters: &Filters) -> Reply {
    let limits = request.limits();
    let request_size = limits
        .request_size_limit()
        .min(grant.max_size.unwrap_or(u64::MAX));
    let mut allowance = json!({
        "rights": grant.rights.iter().collect::<Vec<_>>(),
        "prefix": grant.prefix,
        "path": grant.path,
        "exp": grant.expires,
        "max_file_size": limits.file_size_limit().min(request_size),
        "max_request_size": request_size,
        "types": if grant.types.is_empty() { &filters.types } else { &grant.types },
        "extensions": filters.extensions,
    });
    if grant.reads_everywhere() {
        allowance["reads_everywhere"] = true.into();
    }
    private_json(&allowance)
}
