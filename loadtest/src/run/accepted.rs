//! What is remembered of each file that the server accepted, so that it can be verified later.

use crate::cli::args::Mode;
use crate::plan::{Item, Plan};
use crate::target::follow;
use crate::wire::Reply;

/// A file that the server answered with a 2xx.
pub(crate) struct Accepted<'a> {
    pub(crate) n: u64,
    pub(crate) id: String,
    pub(crate) item: Item<'a>,
    /// Where to download it, if that is known and needed.
    pub(crate) path: Option<String>,
}

/// What must be remembered of one upload, whose last request went to `path`.
pub(crate) fn accepted_files<'a>(
    plan: &Plan,
    n: u64,
    id: String,
    items: Vec<Item<'a>>,
    path: &str,
    reply: &Reply,
) -> Vec<Accepted<'a>> {
    let args = &plan.args;
    if !args.verify && args.verify_dir.is_none() {
        return Vec::new();
    }
    let mut links = receipt_links(&reply.body);
    if links.is_empty() {
        links.extend(reply.location.clone());
    }
    if links.is_empty() && (plan.method == http::Method::PUT || args.mode == Mode::Tus) {
        links.push(path.into());
    }
    // With links for only some files, which belongs to which would be a guess.
    if links.len() != items.len() {
        links.clear();
    }
    let mut paths = links.iter().map(|link| follow(path, link));
    let accept = |item| Accepted {
        n,
        id: id.clone(),
        item,
        path: paths.next(),
    };
    items.into_iter().map(accept).collect()
}

/// The `url` of each of a JSON reply's `files`, or else its own `url`.
pub(crate) fn receipt_links(body: &[u8]) -> Vec<String> {
    let receipt: serde_json::Value = serde_json::from_slice(body).unwrap_or_default();
    let holders = receipt["files"]
        .as_array()
        .map_or(std::slice::from_ref(&receipt), |files| files);
    holders
        .iter()
        .filter_map(|holder| Some(holder["url"].as_str()?.into()))
        .collect()
}
