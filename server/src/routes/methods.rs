//! The answers that say which methods a URL takes.

use forebay_engine::{Action, Problem, ProblemKind, Reply, Request};

pub(super) fn options(request: &Request, methods: &'static str) -> Action {
    let reply = Reply::new(204).header("Allow", methods);
    Action::reply(with_capabilities(reply, request))
}

/// Adds what both protocols for resumable uploads say to `OPTIONS`.
pub(super) fn with_capabilities(reply: Reply, request: &Request) -> Reply {
    reply.tus_capabilities(request).draft_capabilities(request)
}

pub(super) fn not_allowed(method: &str, allowed: &'static str) -> Problem {
    ProblemKind::MethodNotAllowed
        .because(format!(
            "{method} is not one of this URL's methods: {allowed}"
        ))
        .header("Allow", allowed)
}
