//! Which protocol a request speaks, and what every reply in that protocol must have.

use super::tus::method;
use crate::ingest::Plan;
use crate::problem::Protocol;
use crate::{Action, Reply, Request};

const TUS_HEADER: &[u8] = b"tus-resumable:";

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
    let names_tus = bytes
        .split(|&byte| byte == b'\n')
        .filter_map(|line| line.get(..TUS_HEADER.len()))
        .any(|start| start.eq_ignore_ascii_case(TUS_HEADER));
    match names_tus || bytes.starts_with(b"PATCH ") {
        true if bytes.starts_with(b"HEAD ") => Protocol::TusHead,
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
