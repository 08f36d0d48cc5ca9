//! Which protocol a request speaks, and what every reply in that protocol must have.

use super::methods::method;
use super::{draft, tus};
use crate::api::{Exchange, Headers, Plan, Protocol};
use crate::store::Dialect;
use crate::transport::Body;
use crate::{Action, Outcome, Problem, Reply, Request, ResumableUpload};

/// An upload stays with the protocol that created it.
pub(crate) async fn resume(
    exchange: &mut Exchange<'_>,
    body: &mut Body<'_>,
    upload: ResumableUpload,
) -> Result<Outcome, Problem> {
    match &upload.record.dialect {
        Dialect::Tus => tus::resume(exchange, body, upload).await,
        Dialect::Draft(draft) => draft::resume(exchange, body, draft.version, upload).await,
    }
}

/// `action` is the handler's choice, unless it has refused the request.
pub(crate) fn protocol(request: &Request, action: Option<&Action>) -> Protocol {
    let is_tus = match action.map(|Action(plan)| plan) {
        Some(Plan::Offer(_)) if draft::version_to_offer(request).is_ok() => return Protocol::Draft,
        Some(Plan::Resume(upload)) => match upload.record.dialect {
            Dialect::Tus => true,
            Dialect::Draft(_) => return Protocol::Draft,
        },
        Some(Plan::CreateResumable(_)) => true,
        _ => request.header("tus-resumable").is_some(),
    };
    match is_tus {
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
pub(crate) fn label(reply: Reply, protocol: Protocol, headers: Headers) -> Reply {
    match protocol {
        Protocol::Tus | Protocol::TusHead => reply.in_tus(),
        // An upload that cannot be resumed still answers a client of the drafts in its own terms.
        Protocol::Draft | Protocol::Http => draft::label(reply, headers),
    }
}
