//! `/files/`: which method stands for which of the engine's actions, and which right that takes.

use std::borrow::Cow;

use forebay_engine::{Action, Problem, Request, StorePath};

use super::methods::not_allowed;
use super::resumable::speaks_tus;
use super::storage::{PinGuard, Storage};
use crate::access::{Grant, Right};
use crate::problem::ProblemKind;

pub(super) const METHODS: &str = "GET, HEAD, POST, PUT, DELETE, OPTIONS";
/// A smaller body costs less than asking remote storage twice.
const EARLY_CHECK_BYTES: u64 = 256 << 10;

/// A PUT that may only create, or only replace. The commit sees to that for a file on this disk,
/// and this for any other.
pub(super) enum GuardedPut {
    Create {
        path: StorePath,
        _pin: Option<PinGuard>,
    },
    Replace(StorePath),
}

impl GuardedPut {
    pub(super) async fn before_commit(
        &mut self,
        storage: &Storage,
        request: &Request,
    ) -> Result<(), Problem> {
        match self {
            Self::Create { path, _pin } => {
                // From here to the commit, a rival's file cannot leave this disk unseen.
                *_pin = storage.pin(path).await;
                refuse_if_remote(storage, request, path).await
            }
            Self::Replace(path) => storage.check_present(request, path).await,
        }
    }

    /// A file that came or went while the body was on its way makes this a matter of rights.
    pub(super) fn explain(&self, problem: Problem) -> Problem {
        match (self, problem.code()) {
            (Self::Create { .. }, "already_exists") => cannot_replace(),
            (Self::Replace(_), "not_found") => ProblemKind::MissingRight.because(
                "the file at this path has been deleted, and making it anew needs the create right",
            ),
            _ => problem,
        }
    }
}

/// `rest` is the URL's path after `/files/`.
pub(super) async fn route(
    storage: &Storage,
    request: &Request,
    rest: &str,
    grant: &Grant,
    guarded: &mut Option<GuardedPut>,
) -> Result<Action, Problem> {
    let names_folder = rest.is_empty() || rest.ends_with('/');
    let file = |right| {
        let path = StorePath::from_url(rest)?;
        grant.check(right, &path).map(|()| path)
    };
    match request.method() {
        "POST" if !posts_to_file(request, rest) => post(storage, request, rest, grant).await,
        "GET" | "HEAD" | "DELETE" if names_folder => {
            Err(ProblemKind::NotFound.because("this URL names a folder, not a file"))
        }
        "PUT" if names_folder => Err(ProblemKind::InvalidPath
            .because("a PUT needs the file's name in its URL, as in /files/clip.mp4")),
        "PUT" | "POST" => put(storage, request, StorePath::from_url(rest)?, grant, guarded).await,
        "GET" | "HEAD" => {
            let path = file(Right::Read)?;
            storage.download(request, &path).await.map(Action::reply)
        }
        "DELETE" => {
            let path = file(Right::Delete)?;
            storage.check_present(request, &path).await?;
            Ok(Action::delete(path))
        }
        method => Err(not_allowed(method, METHODS)),
    }
}

/// Encoders send each playlist and segment to its own URL, and most use POST for that.
fn posts_to_file(request: &Request, rest: &str) -> bool {
    let header = |name| {
        request
            .header(name)
            .unwrap_or_default()
            .to_ascii_lowercase()
    };
    StorePath::from_url(rest).is_ok_and(|path| path.is_media())
        && !speaks_tus(request)
        && !header("content-type").starts_with("multipart/")
        && !header("content-disposition").contains("filename")
        && request.query("filename").is_none()
}

/// The URL's path after `/files/`. Encoders join a base and a name without looking, so a run of
/// slashes counts as one.
pub(super) fn path_in(url_path: &str) -> Option<Cow<'_, str>> {
    let rest = match url_path.trim_start_matches('/').strip_prefix("files")? {
        rest if rest.is_empty() || rest.starts_with('/') => rest.trim_start_matches('/'),
        _ => return None,
    };
    let mut rest = Cow::Borrowed(rest);
    while rest.contains("//") {
        rest = rest.replace("//", "/").into();
    }
    Some(rest)
}

async fn post(
    storage: &Storage,
    request: &Request,
    rest: &str,
    grant: &Grant,
) -> Result<Action, Problem> {
    let wanted =
        (!rest.is_empty()).then(|| StorePath::from_url(rest.strip_suffix('/').unwrap_or(rest)));
    let folder = grant.folder(wanted.transpose()?)?;
    if let Some(folder) = &folder {
        storage.check_folder(folder).await?;
    }
    Ok(match folder {
        folder if speaks_tus(request) => Action::create_resumable(folder),
        folder => folder.map_or_else(Action::receive, Action::receive_in),
    })
}

/// A PUT creates or replaces, and only a client with just one of those rights costs a look.
async fn put(
    storage: &Storage,
    request: &Request,
    path: StorePath,
    grant: &Grant,
    guarded: &mut Option<GuardedPut>,
) -> Result<Action, Problem> {
    let (may_replace, condition) = (grant.has(Right::Replace), request.header("if-none-match"));
    if may_replace {
        grant.check(Right::Replace, &path)?;
        if !grant.has(Right::Create) {
            if !storage.exists(request, &path).await? {
                grant.check(Right::Create, &path)?;
            }
            *guarded = Some(GuardedPut::Replace(path.clone()));
            return Ok(Action::replace(path));
        }
    } else {
        grant.check(Right::Create, &path)?;
        if condition.is_none() && request.has_file(&path).await? {
            return Err(cannot_replace());
        }
    }
    if !may_replace || condition == Some("*") {
        let is_large = request
            .content_length()
            .is_none_or(|len| len > EARLY_CHECK_BYTES);
        if is_large || request.header("expect").is_some() {
            refuse_if_remote(storage, request, &path).await?;
        }
        *guarded = Some(GuardedPut::Create {
            path: path.clone(),
            _pin: None,
        });
    }
    Ok(match may_replace {
        true => Action::put(path),
        false => Action::create(path),
    })
}

async fn refuse_if_remote(
    storage: &Storage,
    request: &Request,
    path: &StorePath,
) -> Result<(), Problem> {
    if !storage.is_remote(request, path).await? {
        return Ok(());
    }
    Err(match request.header("if-none-match") {
        Some("*") => ProblemKind::PreconditionFailed.because(format!(
            "a file exists at {path:?} already, and the request has If-None-Match: *"
        )),
        _ => cannot_replace(),
    })
}

fn cannot_replace() -> Problem {
    ProblemKind::MissingRight
        .because("there is a file at this path, and replacing it needs the replace right")
}
