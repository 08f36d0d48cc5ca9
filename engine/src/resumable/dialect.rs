//! Which protocol a request speaks, and what every reply in that protocol must have.

use super::tus::method;
use crate::ingest::Plan;
use crate::problem::Protocol;
use crate::{Action, Reply, Request};

/// `action` is the handler's choice, unless it has refused the request.
pub(crate) fn protocol(request: &Request, action: Option<&Action>) -> Protocol {
    let is_resumable = matches!(
        action,
        Some(Action(Plan::CreateResumable(_) | Plan::Resume(_)))
    );
    match is_resumable || request.header("tus-resumable").is_some() {
        true if method(request) == "HEAD" => Protocol::TusHead,
        true => Protocol::Tus,
        false => Protocol::Http,
    }
}

/// A guess from the start of a head that could not be read.
pub(crate) fn protocol_of_unread(bytes: &[u8]) -> Protocol {
    let text = String::from_utf8_lossy(bytes);
    let names = text
        .lines()
        .filter_map(|line| Some(line.split_once(':')?.0));
    protocol_of_fields(text.split_once(' ').map_or("", |(method, _)| method), names)
}

/// A guess from the method and the headers' names of a head that has been refused.
pub(crate) fn protocol_of_fields<'n>(
    method: &str,
    mut names: impl Iterator<Item = &'n str>,
) -> Protocol {
    match method == "PATCH" || names.any(|name| name.eq_ignore_ascii_case("tus-resumable")) {
        true if method == "HEAD" => Protocol::TusHead,
        true => Protocol::Tus,
        false => Protocol::Http,
    }
}

/// Adds the protocol's own headers, whoever made the reply.
pub(crate) fn label(reply: Reply, protocol: Protocol) -> Reply {
    match protocol {
        Protocol::Http => reply,
        Protocol::Tus | Protocol::TusHead => reply.in_tus(),
    }
}
