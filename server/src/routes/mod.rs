//! The server's handler: which URL and method stands for which of the engine's actions, and which
//! right that takes. All of it is decided from the head, before any of the body is asked for.

mod page;

use std::path::PathBuf;
use std::sync::Arc;

use forebay_engine::{Action, Handler, Outcome, Problem, Reply, ReplyRecord, Request, StorePath};
use serde_json::json;

pub(crate) use page::Page;

use crate::access::{Access, Grant, Origins, Right, TicketLimit};
use crate::follow::{Followers, Hold, Late, Place, Spool};
use crate::observe::log::Log;
use crate::observe::metrics;
use crate::observe::tally::Tally;
use crate::problem::ProblemKind;

pub(crate) const RESUMABLE: &str = "/resumable/";
/// With a spool, a longer folder could crowd the id out of a posted file's path.
const MAX_SPOOL_FOLDER: usize = 400;
/// A smaller body costs less than asking the bucket twice.
const WORTH_ASKING: u64 = 256 << 10;
const FILE_METHODS: &str = "GET, HEAD, POST, PUT, DELETE, OPTIONS";

pub(crate) struct Routes {
    pub(crate) access: Access,
    pub(crate) origins: Origins,
    pub(crate) page: Page,
    pub(crate) tally: Tally,
    pub(crate) log: Log,
    /// The store's `files/` folder, unless uploads are discarded.
    pub(crate) files: Option<PathBuf>,
    pub(crate) followers: Option<Late>,
}

#[derive(Default)]
pub(crate) struct Visit {
    limit: TicketLimit,
    /// With a spool, the path of a PUT that may only create, and from its body's end the hold on it.
    creates: Option<StorePath>,
    hold: Option<Hold>,
    /// With a spool, the path of a download whose file was here a moment ago.
    downloads: Option<StorePath>,
}

impl Handler for Routes {
    type State = Visit;

    async fn request(&self, request: &mut Request, visit: &mut Visit) -> Result<Action, Problem> {
        if self.access.is_open() {
            self.origins.refuse_foreign(request)?;
        }
        if let Some(answer) = self.origins.preflight(request) {
            return Ok(Action::reply(answer?.tus_capabilities(request)));
        }
        let path = request.path();
        if let Some(id) = path.strip_prefix(RESUMABLE) {
            let id = id.to_owned();
            return self.on_resumable(request, &id, &mut visit.limit).await;
        }
        let Some(rest) = path
            .strip_prefix("/files/")
            .or((path == "/files").then_some(""))
        else {
            return self.about_the_server(request).await.map(Action::reply);
        };
        if request.method() == "OPTIONS" {
            return Ok(options(request, FILE_METHODS));
        }
        let grant = self.access.identify(request)?;
        let action = self.on_files(request, rest, &grant, visit).await?;
        if speaks_tus(request) {
            request.set_scope(grant.scope());
        }
        visit.limit = grant.impose(request)?;
        Ok(action)
    }

    async fn body_end(&self, request: &Request, visit: &mut Visit) -> Result<(), Problem> {
        if let Some(path) = &visit.creates
            && let Some(spool) = self.spool().await
        {
            visit.hold = Some(spool.hold(path).await);
            refuse_if_shipped(request, spool, path).await?;
        }
        Ok(())
    }

    async fn complete(
        &self,
        request: &Request,
        _: &mut Visit,
        outcome: Outcome,
    ) -> Result<Reply, Problem> {
        Ok(self.origins.share(request, outcome.into_reply()))
    }

    async fn error(&self, request: &Request, visit: &mut Visit, mut problem: Problem) -> Reply {
        if let Some(path) = visit.downloads.as_ref().filter(|_| problem.status() == 404) {
            match self.shipped_file(request, path).await {
                Ok(Some(reply)) => return self.origins.share(request, reply),
                Ok(None) => {}
                Err(other) => problem = other,
            }
        }
        let problem = match problem.code() {
            // The file came to be while the body of a client that may only create was on its way.
            "already_exists" if request.method() == "PUT" => cannot_replace(),
            _ => visit.limit.explain(problem),
        };
        self.origins.share(request, problem.into_reply())
    }

    fn replied(&self, record: &ReplyRecord<'_>) {
        self.tally.count(record);
        self.log.request(record, without_secret);
    }
}

impl Routes {
    async fn followers(&self) -> Option<&Followers> {
        Some(self.followers.as_ref()?.wait().await)
    }

    async fn spool(&self) -> Option<&Arc<Spool>> {
        self.followers().await?.spool.as_ref()
    }

    async fn about_the_server(&self, request: &Request) -> Result<Reply, Problem> {
        let method = request.method();
        match request.path() {
            "/" | "/healthz" | "/metrics" if !matches!(method, "GET" | "HEAD") => {
                Err(not_allowed(method, "GET, HEAD"))
            }
            "/" => Ok(self.page.reply()),
            "/healthz" if request.is_server_stopping() => {
                Err(ProblemKind::ShuttingDown.because("the server is shutting down"))
            }
            "/healthz" => Ok(Reply::new(200).json(&json!({"status": "ok"}))),
            "/metrics" => {
                self.access.require_token(request)?;
                let mut out =
                    metrics::collect(&request.server_stats(), &self.tally, self.log.dropped());
                if let Some(followers) = self.followers().await {
                    followers.measure(&mut out);
                }
                Ok(out.into_reply())
            }
            _ => Err(ProblemKind::NotFound
                .because("there is nothing at this URL; uploads go to /files/")),
        }
    }

    /// `rest` is the URL's path after `/files/`.
    async fn on_files(
        &self,
        request: &Request,
        rest: &str,
        grant: &Grant,
        visit: &mut Visit,
    ) -> Result<Action, Problem> {
        let names_folder = rest.is_empty() || rest.ends_with('/');
        let file = |right| {
            let path = StorePath::from_url(rest)?;
            grant.check(right, &path).map(|()| path)
        };
        match request.method() {
            "POST" => {
                let wanted = (!rest.is_empty())
                    .then(|| StorePath::from_url(rest.strip_suffix('/').unwrap_or(rest)));
                let folder = grant.folder(wanted.transpose()?)?;
                let len = folder.as_ref().map_or(0, |folder| folder.as_str().len());
                if len > MAX_SPOOL_FOLDER && self.spool().await.is_some() {
                    let detail = format!(
                        "with --spool, a POST's folder has at most {MAX_SPOOL_FOLDER} bytes"
                    );
                    return Err(ProblemKind::InvalidPath.because(detail));
                }
                Ok(match folder {
                    folder if speaks_tus(request) => Action::create_resumable(folder),
                    folder => folder.map_or_else(Action::receive, Action::receive_in),
                })
            }
            "GET" | "HEAD" | "DELETE" if names_folder => {
                Err(ProblemKind::NotFound.because("this URL names a folder, not a file"))
            }
            "PUT" if names_folder => Err(ProblemKind::InvalidPath
                .because("a PUT needs the file's name in its URL, as in /files/clip.mp4")),
            "PUT" => {
                self.put(request, StorePath::from_url(rest)?, grant, visit)
                    .await
            }
            "GET" | "HEAD" => {
                let path = file(Right::Read)?;
                if let Some(reply) = self.shipped_file(request, &path).await? {
                    return Ok(Action::reply(reply));
                }
                visit.downloads = self.spool().await.map(|_| path.clone());
                Ok(Action::download(path))
            }
            "DELETE" => {
                let path = file(Right::Delete)?;
                if self.spool().await.is_some() && !self.exists(&path).await? {
                    return Err(no_file(&path));
                }
                Ok(Action::delete(path))
            }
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
    async fn put(
        &self,
        request: &Request,
        path: StorePath,
        grant: &Grant,
        visit: &mut Visit,
    ) -> Result<Action, Problem> {
        let (may_replace, condition) = (grant.has(Right::Replace), request.header("if-none-match"));
        if may_replace {
            grant.check(Right::Replace, &path)?;
            if !grant.has(Right::Create) && !self.exists(&path).await? {
                grant.check(Right::Create, &path)?;
            }
        } else {
            grant.check(Right::Create, &path)?;
            if condition.is_none() && self.is_here(&path) {
                return Err(cannot_replace());
            }
        }
        if (!may_replace || condition == Some("*"))
            && let Some(spool) = self.spool().await
        {
            if request.header("expect").is_some()
                || request
                    .content_length()
                    .is_none_or(|len| len > WORTH_ASKING)
            {
                refuse_if_shipped(request, spool, &path).await?;
            }
            visit.creates = Some(path.clone());
        }
        Ok(match may_replace {
            true => Action::put(path),
            false => Action::create(path),
        })
    }

    fn is_here(&self, path: &StorePath) -> bool {
        let look = |files: &PathBuf| {
            files
                .join(path)
                .symlink_metadata()
                .is_ok_and(|found| found.is_file())
        };
        self.files.as_ref().is_some_and(look)
    }

    async fn exists(&self, path: &StorePath) -> Result<bool, Problem> {
        Ok(match self.spool().await {
            Some(spool) => !matches!(spool.locate(path).await?, Place::Nowhere),
            None => self.is_here(path),
        })
    }

    /// The reply to a download, unless it is the engine's to give.
    async fn shipped_file(
        &self,
        request: &Request,
        path: &StorePath,
    ) -> Result<Option<Reply>, Problem> {
        let Some(spool) = self.spool().await else {
            return Ok(None);
        };
        match spool.locate(path).await? {
            Place::Here => Ok(None),
            Place::Bucket(object) => spool.download(request, path, object).await.map(Some),
            Place::Nowhere => Err(no_file(path)),
        }
    }
}

/// A file that is still here is for the commit to find.
async fn refuse_if_shipped(
    request: &Request,
    spool: &Spool,
    path: &StorePath,
) -> Result<(), Problem> {
    match (spool.locate(path).await?, request.header("if-none-match")) {
        (Place::Bucket(_), Some("*")) => Err(ProblemKind::PreconditionFailed.because(format!(
            "a file exists at {path:?} already, and the request has If-None-Match: *"
        ))),
        (Place::Bucket(_), _) => Err(cannot_replace()),
        _ => Ok(()),
    }
}

/// A tus upload's URL is a credential. Its start is enough to tell uploads apart.
fn without_secret(path: &str) -> &str {
    const KEPT: usize = 8;
    match path.find('-') {
        Some(dash) if path.starts_with(RESUMABLE) => {
            &path[..path.floor_char_boundary(dash + 1 + KEPT)]
        }
        _ => path,
    }
}

fn no_file(path: &StorePath) -> Problem {
    ProblemKind::NotFound.because(format!("there is no file at {path:?}"))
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
    ProblemKind::MissingRight
        .because("there is a file at this path, and replacing it needs the replace right")
}

fn not_allowed(method: &str, allowed: &'static str) -> Problem {
    ProblemKind::MethodNotAllowed
        .because(format!(
            "{method} is not one of this URL's methods: {allowed}"
        ))
        .header("Allow", allowed)
}
