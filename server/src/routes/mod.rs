//! The server's handler: which URL goes to which route, and what all replies have in common.
//!
//! What a request may do is decided from its head, before any of the body is asked for.

mod allowance;
mod exact;
mod files;
mod foreign;
mod listing;
mod methods;
mod page;
mod pieces;
mod resumable;
mod state;
mod storage;

use std::borrow::Cow;
use std::sync::Arc;

use forebay_engine::{
    Action, Destination, Field, Handler, Outcome, PartBegin, PartEnd, Problem, ProblemKind, Reply,
    ReplyRecord, Request,
};
use serde_json::json;

pub(crate) use allowance::Filters;
pub(crate) use page::Page;
pub(crate) use resumable::RESUMABLE;
pub(crate) use storage::Storage;

use crate::access::Access;
use crate::application::Replier;
use crate::observe::log::Log;
use crate::observe::metrics::Metrics;
use methods::{not_allowed, options, with_capabilities};
use pieces::PieceCheck;
use resumable::{offers_draft, set_scope, speaks_tus, without_secret};
use state::RequestState;

const TOP_METHODS: &str = "GET, HEAD, OPTIONS";

pub(crate) struct Routes {
    pub(crate) access: Arc<Access>,
    pub(crate) page: Page,
    pub(crate) metrics: Metrics,
    pub(crate) log: Log,
    pub(crate) storage: Storage,
    pub(crate) allows_pieces: bool,
    pub(crate) filters: Filters,
    pub(crate) replier: Option<Replier>,
}

impl Handler for Routes {
    type State = RequestState;

    async fn request(
        &self,
        request: &mut Request,
        state: &mut RequestState,
    ) -> Result<Action, Problem> {
        let routed = self.route(request, state).await;
        // Here and not in `error`, so that the log has it too: encoders do not read their replies.
        routed.map_err(|problem| self.access.explain(request, problem))
    }

    async fn part_begin(
        &self,
        _: &Request,
        state: &mut RequestState,
        _: &PartBegin<'_>,
    ) -> Result<Destination, Problem> {
        match &mut state.exact {
            Some(upload) => upload.destination(),
            None => Ok(Destination::store()),
        }
    }

    async fn field(
        &self,
        _: &Request,
        state: &mut RequestState,
        field: &Field,
    ) -> Result<(), Problem> {
        if let Some(check) = &mut state.piece_check {
            check.see_field(field);
        }
        Ok(())
    }

    async fn part_end(
        &self,
        _: &Request,
        state: &mut RequestState,
        part: PartEnd,
    ) -> Result<(), Problem> {
        if let Some(check) = &mut state.piece_check {
            check.see_file(part.size());
        }
        Ok(())
    }

    async fn body_end(&self, request: &Request, state: &mut RequestState) -> Result<(), Problem> {
        state
            .piece_check
            .as_ref()
            .map_or(Ok(()), PieceCheck::check_at_end)?;
        match &mut state.exact {
            Some(upload) => upload.before_commit(&self.storage, request).await,
            None => Ok(()),
        }
    }

    async fn complete(
        &self,
        request: &Request,
        state: &mut RequestState,
        outcome: Outcome,
    ) -> Result<Reply, Problem> {
        let answer = match (&self.replier, outcome.receipt()) {
            (Some(replier), Some(receipt)) if state.is_plain_upload => {
                let withheld = self.access.withheld_headers(request);
                Box::pin(replier.ask(request, receipt, withheld)).await
            }
            _ => None,
        };
        // The upload page has no use for a redirect, and must not take a stored file for refused.
        let wants_receipt = request.header("forebay-reply") == Some("receipt");
        let reply = match answer.filter(|_| !wants_receipt) {
            Some(answer) => match outcome.etag() {
                Some(etag) => answer.into_reply().header("ETag", etag.to_owned()),
                None => answer.into_reply(),
            },
            None => outcome.into_reply(),
        };
        Ok(self.access.origins.share(request, reply))
    }

    async fn error(&self, request: &Request, state: &mut RequestState, problem: Problem) -> Reply {
        let reply = match state.refusal.take() {
            Some(mut answer) => {
                // For a tus client it may have been changed to one that it understands.
                answer.status = problem.status();
                answer.into_reply()
            }
            None => {
                let problem = match &state.exact {
                    Some(upload) => upload.explain(problem),
                    None => problem,
                };
                state.limit.explain(problem).into_reply()
            }
        };
        self.access
            .origins
            .share(request, self.access.challenge(request, reply))
    }

    fn replied(&self, record: &ReplyRecord<'_>) {
        self.metrics.count(record);
        self.log.request(record, without_secret);
    }
}

impl Routes {
    async fn route(
        &self,
        request: &mut Request,
        state: &mut RequestState,
    ) -> Result<Action, Problem> {
        if self.access.is_open() {
            self.access.origins.refuse_foreign(request)?;
        }
        if let Some(answer) = self.access.origins.preflight(request) {
            return Ok(Action::reply(with_capabilities(answer?, request)));
        }
        let path = request.path();
        if let Some(id) = path.strip_prefix(RESUMABLE) {
            let id = id.to_owned();
            return Box::pin(resumable::route(&self.access, request, &id, state)).await;
        }
        match files::path_in(path).map(Cow::into_owned) {
            Some(rest) => self.files_route(request, &rest, state).await,
            None => Box::pin(self.service_route(request))
                .await
                .map(Action::reply),
        }
    }

    /// `rest` is the URL's path after `/files/`.
    async fn files_route(
        &self,
        request: &mut Request,
        rest: &str,
        state: &mut RequestState,
    ) -> Result<Action, Problem> {
        if request.method() == "OPTIONS" {
            return Ok(options(request, files::METHODS));
        }
        // It can replace a file as a PUT does, and any page can send one.
        if files::posts_to_file(request, rest) {
            self.access.origins.refuse_foreign_origin(request)?;
        }
        let asks_for_allowance = allowance::is_asked_for(request, rest);
        let public = files::right_to_look(request, rest).filter(|_| !asks_for_allowance);
        let question = || files::question(request, rest);
        let grant = self
            .access
            .authorize(request, public, question, &mut state.refusal)
            .await?;
        if asks_for_allowance {
            return Ok(Action::reply(allowance::describe(
                request,
                &grant,
                &self.filters,
            )));
        }
        let is_tus = request.method() == "POST" && speaks_tus(request);
        state.is_plain_upload = matches!(request.method(), "POST" | "PUT") && !is_tus;
        let is_draft = state.is_plain_upload && offers_draft(request, &grant);
        if state.is_plain_upload && !self.allows_pieces {
            state.piece_check = Some(PieceCheck::of_head(request, is_draft)?);
        }
        let mut action = files::route(&self.storage, request, rest, &grant, state).await?;
        if is_draft {
            action = action.resumable();
        }
        if is_tus || is_draft {
            set_scope(request, &grant, state);
            self.access.carry_on(request);
        }
        state.limit = grant.impose(request)?;
        Ok(action)
    }

    async fn service_route(&self, request: &Request) -> Result<Reply, Problem> {
        let method = request.method();
        match request.path() {
            // What HAProxy asks unless it is told otherwise.
            "/" if method == "OPTIONS" => Ok(health(request).await?.header("Allow", TOP_METHODS)),
            "/" if !matches!(method, "GET" | "HEAD") => Err(not_allowed(method, TOP_METHODS)),
            "/healthz" | "/metrics" if !matches!(method, "GET" | "HEAD") => {
                Err(not_allowed(method, "GET, HEAD"))
            }
            "/" => Ok(self.page.reply()),
            "/healthz" => health(request).await,
            "/metrics" => {
                self.access.require_monitor(request)?;
                let mut out = self.metrics.collect(&request.server_stats());
                self.log.write_metrics(&mut out);
                if let Some(followers) = &self.storage.followers {
                    followers.wait().await.write_metrics(&mut out);
                }
                out.into_reply()
            }
            _ => Err(ProblemKind::NotFound
                .because("there is nothing at this URL; uploads go to /files/")),
        }
    }
}

async fn health(request: &Request) -> Result<Reply, Problem> {
    if request.is_server_stopping() {
        return Err(ProblemKind::ShuttingDown.because("the server is shutting down"));
    }
    request.check_store().await?;
    Ok(Reply::new(200).json(&json!({"status": "ok"})))
}
