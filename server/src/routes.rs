//! The server's handler: which URL and method stands for which of the engine's actions, and which
//! right that takes. All of it is decided from the head, before any of the body is asked for.

use std::path::PathBuf;

use forebay_engine::{Action, Handler, Outcome, Problem, Record, Reply, Request, StorePath};
use serde_json::json;

use crate::access::{Access, Grant, Right, TicketLimit, missing_right};
use crate::log::Log;
use crate::metrics;
use crate::origins::Origins;
use crate::page::Page;
use crate::tally::Tally;

pub(crate) const RESUMABLE: &str = "/resumable/";
const FILE_METHODS: &str = "GET, HEAD, POST, PUT, DELETE, OPTIONS";

pub(crate) struct Routes {
    pub(crate) access: Access,
    pub(crate) origins: Origins,
    pub(crate) page: Page,
    pub(crate) tally: Tally,
    pub(crate) log: Log,
    /// The store's `files/` folder, unless uploads are discarded.
    pub(crate) files: Option<PathBuf>,
}

impl Handler for Routes {
    type State = TicketLimit;

    async fn request(
        &self,
        request: &mut Request,
        limit: &mut TicketLimit,
    ) -> Result<Action, Problem> {
        if self.access.is_open() {
            self.origins.refuse_foreign(request)?;
        }
        if let Some(answer) = self.origins.preflight(request) {
            return Ok(Action::reply(answer?.tus_capabilities(request)));
        }
        let path = request.path();
        if let Some(id) = path.strip_prefix(RESUMABLE) {
            let id = id.to_owned();
            return self.on_resumable(request, &id, limit).await;
        }
        let Some(rest) = path
            .strip_prefix("/files/")
            .or((path == "/files").then_some(""))
        else {
            return self.about_the_server(request).map(Action::reply);
        };
        if request.method() == "OPTIONS" {
            return Ok(options(request, FILE_METHODS));
        }
        let grant = self.access.identify(request)?;
        let action = self.on_files(request, rest, &grant)?;
        if speaks_tus(request) {
            request.set_scope(grant.scope());
        }
        *limit = grant.impose(request)?;
        Ok(action)
    }

    async fn complete(
        &self,
        request: &Request,
        _: &mut TicketLimit,
        outcome: Outcome,
    ) -> Result<Reply, Problem> {
        Ok(self.origins.share(request, outcome.into_reply()))
    }

    async fn error(&self, request: &Request, limit: &mut TicketLimit, problem: Problem) -> Reply {
        let problem = match problem.code() {
            // The file came to be while the body of a client that may only create was on its way.
            "already_exists" if request.method() == "PUT" => cannot_replace(),
            _ => limit.explain(problem),
        };
        self.origins.share(request, problem.into_reply())
    }

    fn replied(&self, record: &Record<'_>) {
        self.tally.count(record);
        self.log.request(record);
    }
}

impl Routes {
    fn about_the_server(&self, request: &Request) -> Result<Reply, Problem> {
        let method = request.method();
        match request.path() {
            "/" | "/healthz" | "/metrics" if !matches!(method, "GET" | "HEAD") => {
                Err(not_allowed(method, "GET, HEAD"))
            }
            "/" => Ok(self.page.reply()),
            "/healthz" if request.is_server_stopping() => Err(Problem::new(
                503,
                "shutting_down",
                "the server is shutting down",
            )),
            "/healthz" => Ok(Reply::new(200).json(&json!({"status": "ok"}))),
            "/metrics" => {
                self.access.require_token(request)?;
                Ok(metrics::render(
                    &request.server_stats(),
                    &self.tally,
                    self.log.dropped(),
                ))
            }
            _ => Err(Problem::new(
                404,
                "not_found",
                "there is nothing at this URL; uploads go to /files/",
            )),
        }
    }

    /// `rest` is the URL's path after `/files/`.
    fn on_files(&self, request: &Request, rest: &str, grant: &Grant) -> Result<Action, Problem> {
        let names_folder = rest.is_empty() || rest.ends_with('/');
        let file = |right| {
            let path = StorePath::from_url(rest)?;
            grant.check(right, &path).map(|()| path)
        };
        match request.method() {
            "POST" => {
                let wanted = (!rest.is_empty())
                    .then(|| StorePath::from_url(rest.strip_suffix('/').unwrap_or(rest)));
                Ok(match grant.folder(wanted.transpose()?)? {
                    folder if speaks_tus(request) => Action::create_resumable(folder),
                    folder => folder.map_or_else(Action::receive, Action::receive_in),
                })
            }
            "GET" | "HEAD" | "DELETE" if names_folder => Err(Problem::new(
                404,
                "not_found",
                "this URL names a folder, not a file",
            )),
            "PUT" if names_folder => Err(Problem::new(
                400,
                "invalid_path",
                "a PUT needs the file's name in its URL, as in /files/clip.mp4",
            )),
            "PUT" => self.put(request, StorePath::from_url(rest)?, grant),
            "GET" | "HEAD" => file(Right::Read).map(Action::download),
            "DELETE" => file(Right::Delete).map(Action::delete),
            method => Err(not_allowed(method, FILE_METHODS)),
        }
    }

    /// A tus upload's own URL. The client must be allowed to create files where the upload goes.
    async fn on_resumable(
        &self,
        request: &mut Request,
        id: &str,
        limit: &mut TicketLimit,
    ) -> Result<Action, Problem> {
        if request.method() == "OPTIONS" {
            return Ok(options(request, "GET, HEAD, PATCH, DELETE, OPTIONS"));
        }
        let grant = self.access.identify(request)?;
        let right = if request.method() == "GET" && grant.has(Right::Read) {
            Right::Read
        } else {
            Right::Create
        };
        grant.require(right)?;
        let upload = request.resumable_upload(id).await?;
        grant.check_folder(upload.folder())?;
        *limit = grant.impose_with(upload.scope(), request)?;
        Ok(Action::resume(upload))
    }

    /// A PUT creates or replaces, and only a client with just one of those rights costs a look.
    fn put(&self, request: &Request, path: StorePath, grant: &Grant) -> Result<Action, Problem> {
        let exists = || {
            let look = |files: &PathBuf| {
                files
                    .join(&path)
                    .symlink_metadata()
                    .is_ok_and(|found| found.is_file())
            };
            self.files.as_ref().is_some_and(look)
        };
        if grant.has(Right::Replace) {
            grant.check(Right::Replace, &path)?;
            if !grant.has(Right::Create) && !exists() {
                grant.check(Right::Create, &path)?;
            }
            return Ok(Action::put(path));
        }
        grant.check(Right::Create, &path)?;
        if request.header("if-none-match").is_none() && exists() {
            return Err(cannot_replace());
        }
        Ok(Action::create(path))
    }
}

fn speaks_tus(request: &Request) -> bool {
    request.header("tus-resumable").is_some()
}

fn options(request: &Request, methods: &'static str) -> Action {
    Action::reply(
        Reply::new(204)
            .header("Allow", methods)
            .tus_capabilities(request),
    )
}

fn cannot_replace() -> Problem {
    missing_right("there is a file at this path, and replacing it needs the replace right".into())
}

fn not_allowed(method: &str, allowed: &'static str) -> Problem {
    Problem::new(
        405,
        "method_not_allowed",
        format!("{method} is not one of this URL's methods: {allowed}"),
    )
    .header("Allow", allowed)
}
