//! One request from its head to its reply: the first hook, the action that it chose, and exactly
//! one of the last two hooks.

use std::net::SocketAddr;
use std::pin::pin;
use std::time::Duration;

use super::arrival::Arrival;
use super::local::Local;
use crate::api::{
    Action, Exchange, Outcome, Plan, ProblemKind, Protocol, Reply, ReplyRecord, Request,
};
use crate::http::Head;
use crate::transport::{Body, Charge, Stream};
use crate::upload::Brings;
use crate::{Problem, dialect, serve, upload};

/// Serves one request, or answers it with `refusal`. Returns whether the stream can take another.
pub(super) async fn exchange(
    local: &Local,
    mut stream: Stream<'_>,
    (head, arrival): (Head, Arrival),
    peer: SocketAddr,
    refusal: Option<Problem>,
) -> bool {
    let context = &local.context;
    let _in_progress = context.io.counters.requests.count();
    let mut charge = Charge::new(context);
    let refusal = refusal.or(charge.set(head.memory()).err());
    let mut request = Request::new(context, head, peer, stream.is_tls());
    let client = request
        .forwarded_for
        .map(|client| context.shared.clients.enter(client));
    let (_client, refusal) = match client.transpose() {
        Ok(slot) => (slot, refusal),
        Err(at_limit) => (None, refusal.or(Some(context.refuse_client(at_limit)))),
    };
    let is_refused = refusal.is_some();
    let (mut hooks, failure) = local.workers.handler.begin();
    let action = match refusal.or(failure) {
        Some(problem) => Err(problem),
        None => {
            context
                .bounded_by_itself(pin!(hooks.request(&mut request)))
                .await
        }
    };

    if let Ok(Action(Plan::Resume(upload))) = &action {
        request.hold_to(&upload.record.terms);
    }

    let watch = local.workers.unfinished.watch(request.id());
    let protocol = dialect::protocol(&request, action.as_ref().ok());
    let mut body = stream.body(context, &request.head);
    let mut exchange = Exchange {
        request: &request,
        hooks: &mut *hooks,
        place: (action.as_ref().ok())
            .and_then(|Action(plan)| arrival.into_place(&context.shared, &request.head, plan)),
        commit_time: None,
        reply_headers: Vec::new(),
    };
    let result = match action {
        Ok(action) => perform(&mut exchange, &mut body, action).await,
        Err(problem) => Err(problem),
    };
    exchange.place = None;
    if let (Err(problem), Some(store)) = (&result, &context.shared.store)
        && problem.is_disks_fault()
    {
        store.note_failure();
    }
    let result = result.map_err(|problem| problem.in_protocol(protocol));
    let (commit_duration, received) = (exchange.commit_time, body.received());
    let reply_headers = exchange.reply_headers;
    let at_next_request = body.finish();

    let (reply, problem) = match result {
        Ok(outcome) => (hooks.complete(&request, outcome).await, None),
        Err(problem) => (hooks.error(&request, problem.clone()).await, Some(problem)),
    };
    watch.finish();
    hooks.end();
    let (reply, problem) = match reply.and_then(Reply::checked) {
        Ok(reply) => (reply, problem),
        Err(failure) => {
            let failure = failure.in_protocol(protocol);
            (last_resort(failure.clone()), Some(failure))
        }
    };

    let reply = dialect::label(reply, protocol, reply_headers);

    // A reply that waits for a slow reader holds memory too, though it is too late to refuse it.
    charge.force(reply.memory());
    let may_go_on = at_next_request && !is_refused && !context.is_stopping();
    let (status, mut sent) = (reply.status(), 0);
    let keep_alive = stream
        .send(reply, Some(&request.head), may_go_on, &mut sent)
        .await;
    let (problem, duration) = (problem.as_ref(), request.started.elapsed());
    local.workers.handler.replied(&ReplyRecord {
        request: Some(&request),
        peer,
        status,
        problem,
        received,
        sent,
        duration,
        commit_duration,
    });
    keep_alive
}

/// Each action is boxed, so that a request pays for the memory of its own alone.
async fn perform(
    exchange: &mut Exchange<'_>,
    body: &mut Body<'_>,
    Action(plan): Action,
) -> Result<Outcome, Problem> {
    let request = exchange.request;
    let uploads = &request.context.io.counters.uploads;
    let is_upload = matches!(
        plan,
        Plan::Receive(_) | Plan::Offer(_) | Plan::CreateResumable(_)
    );
    // A handler that forgot to look at the method would have a crawler empty its files.
    if is_upload
        && matches!(
            request.method(),
            "GET" | "HEAD" | "OPTIONS" | "TRACE" | "DELETE"
        )
    {
        let detail = format!("a {} is no upload", request.method());
        return Err(Problem::of(ProblemKind::MethodNotAllowed, detail).header("Allow", "POST, PUT"));
    }
    match plan {
        Plan::Reply(reply) => Ok(Outcome::answered(reply)),
        Plan::Download(path) => Box::pin(serve::download(request, path))
            .await
            .map(Outcome::answered),
        Plan::Delete(path) => Box::pin(upload::delete(exchange, path))
            .await
            .map(Outcome::committed),
        Plan::CreateResumable(folder) => {
            let _uploading = uploads.count();
            Box::pin(dialect::create(exchange, body, folder)).await
        }
        Plan::Resume(upload) => {
            let _uploading = (!body.is_empty()).then(|| uploads.count());
            Box::pin(dialect::resume(exchange, body, *upload)).await
        }
        Plan::Receive(target) => {
            let _uploading = uploads.count();
            request.require_whole("this upload cannot be resumed here")?;
            Box::pin(upload::receive(exchange, body, Brings::All(target)))
                .await
                .map(Outcome::of)
        }
        Plan::Offer(target) => {
            let _uploading = uploads.count();
            Box::pin(dialect::offer(exchange, body, target)).await
        }
    }
}

/// The reply to a failure of one of the last two hooks.
fn last_resort(failure: Problem) -> Reply {
    failure
        .into_reply()
        .checked()
        .unwrap_or_else(Problem::into_reply)
}

/// Answers a request whose head could not be read, and which seems to speak `protocol`.
pub(super) async fn refuse_unread(
    local: &Local,
    stream: Stream<'_>,
    peer: SocketAddr,
    (problem, protocol): (Problem, Protocol),
) {
    let (problem, mut sent) = (problem.in_protocol(protocol), 0);
    let reply = dialect::label(problem.clone().into_reply(), protocol, Vec::new());
    stream.send(reply, None, false, &mut sent).await;
    record_unread(local, peer, &problem, sent);
}

pub(super) fn record_unread(local: &Local, peer: SocketAddr, problem: &Problem, sent: u64) {
    local.workers.handler.replied(&ReplyRecord {
        request: None,
        peer,
        status: problem.status(),
        problem: Some(problem),
        received: 0,
        sent,
        duration: Duration::ZERO,
        commit_duration: None,
    });
}
