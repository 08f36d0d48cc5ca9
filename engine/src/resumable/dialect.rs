//! Which protocol a request speaks, and what every reply in that protocol must have.

use crate::ingest::Plan;
use crate::problem::Protocol;
use crate::{Action, Reply, Request};

/// `action` is the handler's choice, unless it has refused the request.
pub(crate) fn protocol(request: &Request, action: Option<&Action>) -> Protocol {
    let is_resumable = matches!(
        action,
        Some(Action(Plan::CreateResumable(_) | Plan::Resume(_)))
    );
    if is_resumable || request.header("tus-resumable").is_some() {
        Protocol::Tus
    } else {
        Protocol::Http
    }
}

/// Adds the protocol's own headers, whoever made the reply.
pub(crate) fn label(reply: Reply, protocol: Protocol) -> Reply {
    match protocol {
        Protocol::Http => reply,
        Protocol::Tus => reply.in_tus(),
    }
}
