//! The server's handler: which URL goes to which route, and what all replies have in common.
//!
//! What a request may do is decided from its head, before any of the body is asked for.

mod files;
mod methods;
mod page;
mod pieces;
mod resumable;
mod storage;

use forebay_engine::{
    Action, Field, Handler, Outcome, PartEnd, Problem, Reply, ReplyRecord, Request,
};
use serde_json::json;

pub(crate) use page::Page;
pub(crate) use resumable::RESUMABLE;
pub(crate) use storage::Storage;

use crate::access::{Access, TicketLimit};
use crate::follow::FollowersCell;
use crate::observe::counts::RequestCounts;
use crate::observe::log::Log;
use crate::observe::metrics;
use crate::problem::ProblemKind;
use files::GuardedPut;
use methods::{not_allowed, options};
use pieces::Signs;
use resumable::{speaks_tus, without_secret};

pub(crate) struct Routes {
    pub(crate) access: Access,
    pub(crate) page: Page,
    pub(crate) counts: RequestCounts,
    pub(crate) log: Log,
    pub(crate) storage: Storage,
    pub(crate) allows_pieces: bool,
    /// For their metrics.
    pub(crate) followers: Option<FollowersCell>,
}

#[derive(Default)]
pub(crate) struct RequestState {
    limit: TicketLimit,
    put: Option<GuardedPut>,
    /// For an upload that must be a whole file.
    signs: Option<Signs>,
}

impl Handler for Routes {
    type State = RequestState;

    async fn request(
        &self,
        request: &mut Request,
        state: &mut RequestState,
    ) -> Result<Action, Problem> {
        if self.access.is_open() {
            self.access.origins.refuse_foreign(request)?;
        }
        if let Some(answer) = self.access.origins.preflight(request) {
            return Ok(Action::reply(answer?.tus_capabilities(request)));
        }
        let path = request.path();
        if let Some(id) = path.strip_prefix(RESUMABLE) {
            let id = id.to_owned();
            return resumable::route(&self.access, request, &id, &mut state.limit).await;
        }
        let Some(rest) = files::path_in(path) else {
            return self.service_route(request).await.map(Action::reply);
        };
        if request.method() == "OPTIONS" {
            return Ok(options(request, files::METHODS));
        }
        let grant = self.access.identify(request)?;
        let action = files::route(&self.storage, request, &rest, &grant, &mut state.put).await?;
        match request.method() {
            "POST" if speaks_tus(request) => {
                request.set_scope(grant.scope());
                self.access.carry_on(request);
            }
            "POST" | "PUT" if !self.allows_pieces => state.signs = Some(Signs::of_head(request)?),
            _ => {}
        }
        state.limit = grant.impose(request)?;
        Ok(action)
    }

    async fn field(
        &self,
        _: &Request,
        state: &mut RequestState,
        field: &Field,
    ) -> Result<(), Problem> {
        if let Some(signs) = &mut state.signs {
            signs.see_field(field);
        }
        Ok(())
    }

    async fn part_end(
        &self,
        _: &Request,
        state: &mut RequestState,
        part: PartEnd,
    ) -> Result<(), Problem> {
        if let Some(signs) = &mut state.signs {
            signs.see_file(part.size());
        }
        Ok(())
    }

    async fn body_end(&self, request: &Request, state: &mut RequestState) -> Result<(), Problem> {
        state.signs.as_ref().map_or(Ok(()), Signs::check_at_end)?;
        match &mut state.put {
            Some(put) => put.before_commit(&self.storage, request).await,
            None => Ok(()),
        }
    }

    async fn complete(
        &self,
        request: &Request,
        _: &mut RequestState,
        outcome: Outcome,
    ) -> Result<Reply, Problem> {
        Ok(self.access.origins.share(request, outcome.into_reply()))
    }

    async fn error(&self, request: &Request, state: &mut RequestState, problem: Problem) -> Reply {
        let problem = match &state.put {
            Some(put) => put.explain(problem),
            None => problem,
        };
        let problem = self.access.challenge(request, state.limit.explain(problem));
        self.access.origins.share(request, problem.into_reply())
    }

    fn replied(&self, record: &ReplyRecord<'_>) {
        self.counts.count(record);
        self.log.request(record, without_secret);
    }
}

impl Routes {
    async fn service_route(&self, request: &Request) -> Result<Reply, Problem> {
        let method = request.method();
        match request.path() {
            "/" | "/healthz" | "/metrics" if !matches!(method, "GET" | "HEAD") => {
                Err(not_allowed(method, "GET, HEAD"))
            }
            "/" => Ok(self.page.reply()),
            "/healthz" if request.is_server_stopping() => {
                Err(ProblemKind::ShuttingDown.because("the server is shutting down"))
            }
            "/healthz" => {
                request.check_store().await?;
                Ok(Reply::new(200).json(&json!({"status": "ok"})))
            }
            "/metrics" => {
                self.access.require_token(request)?;
                let mut out =
                    metrics::collect(&request.server_stats(), &self.counts, self.log.dropped());
                if let Some(followers) = &self.followers {
                    followers.wait().await.write_metrics(&mut out);
                }
                Ok(out.into_reply())
            }
            _ => Err(ProblemKind::NotFound
                .because("there is nothing at this URL; uploads go to /files/")),
        }
    }
}
