//! The server's handler: which URL and method stands for which of the engine's actions.

use forebay_engine::{Action, Handler, Problem, Record, Reply, Request, StorePath};
use serde_json::json;

use crate::log::Log;
use crate::metrics;

pub(crate) struct Routes {
    pub(crate) log: Log,
}

impl Handler for Routes {
    type State = ();

    async fn request(&self, request: &mut Request, (): &mut ()) -> Result<Action, Problem> {
        let (method, path) = (request.method(), request.path());
        if let Some(rest) = path
            .strip_prefix("/files/")
            .or((path == "/files").then_some(""))
        {
            return files(method, rest);
        }
        let reply = match path {
            "/healthz" | "/metrics" if !matches!(method, "GET" | "HEAD") => {
                return Err(not_allowed(method, "GET, HEAD"));
            }
            "/healthz" if request.is_server_stopping() => {
                return Err(Problem::new(
                    503,
                    "shutting_down",
                    "the server is shutting down",
                ));
            }
            "/healthz" => Reply::new(200).json(&json!({"status": "ok"})),
            "/metrics" => metrics::render(&request.server_stats(), self.log.dropped()),
            _ => {
                return Err(Problem::new(
                    404,
                    "not_found",
                    "there is nothing at this URL; uploads go to /files/",
                ));
            }
        };
        Ok(Action::reply(reply))
    }

    fn replied(&self, record: &Record<'_>) {
        self.log.request(record);
    }
}

/// `rest` is the URL's path after `/files/`.
fn files(method: &str, rest: &str) -> Result<Action, Problem> {
    match method {
        "POST" if rest.is_empty() => Ok(Action::receive()),
        "POST" => {
            StorePath::from_url(rest.strip_suffix('/').unwrap_or(rest)).map(Action::receive_in)
        }
        "GET" | "HEAD" | "DELETE" if rest.is_empty() || rest.ends_with('/') => Err(Problem::new(
            404,
            "not_found",
            "this URL names a folder, not a file",
        )),
        "PUT" if rest.is_empty() || rest.ends_with('/') => Err(Problem::new(
            400,
            "invalid_path",
            "a PUT needs the file's name in its URL, as in /files/clip.mp4",
        )),
        "PUT" => StorePath::from_url(rest).map(Action::put),
        "GET" | "HEAD" => StorePath::from_url(rest).map(Action::download),
        "DELETE" => StorePath::from_url(rest).map(Action::delete),
        _ => Err(not_allowed(method, "GET, HEAD, POST, PUT, DELETE")),
    }
}

fn not_allowed(method: &str, allowed: &'static str) -> Problem {
    Problem::new(
        405,
        "method_not_allowed",
        format!("{method} is not one of this URL's methods: {allowed}"),
    )
    .header("Allow", allowed)
}
