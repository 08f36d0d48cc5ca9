//! `/files/`: which method stands for which of the engine's actions, and which right that takes.

use forebay_engine::{Action, Problem, Request, StorePath};

use super::methods::not_allowed;
use super::resumable::speaks_tus;
use super::storage::{PinGuard, Storage};
use crate::access::{Grant, Right};
use crate::problem::ProblemKind;

pub(super) const METHODS: &str = "GET, HEAD, POST, PUT, DELETE, OPTIONS";
/// A smaller body costs less than asking remote storage twice.
const EARLY_CHECK_BYTES: u64 = 256 << 10;

/// A PUT that must not replace a file. The commit refuses one on this disk, and this any other.
pub(super) struct CreateOnly {
    path: StorePath,
    _pin: Option<PinGuard>,
}

impl CreateOnly {
    /// From here to the commit, a rival's file cannot leave this disk unseen.
    pub(super) async fn before_commit(
        &mut self,
        storage: &Storage,
        request: &Request,
    ) -> Result<(), Problem> {
        self._pin = storage.pin(&self.path).await;
        refuse_if_remote(storage, request, &self.path).await
    }
}

/// `rest` is the URL's path after `/files/`.
pub(super) async fn route(
    storage: &Storage,
    request: &Request,
    rest: &str,
    grant: &Grant,
    create_only: &mut Option<CreateOnly>,
) -> Result<Action, Problem> {
    let names_folder = rest.is_empty() || rest.ends_with('/');
    let file = |right| {
        let path = StorePath::from_url(rest)?;
        grant.check(right, &path).map(|()| path)
    };
    match request.method() {
        "POST" => post(storage, request, rest, grant).await,
        "GET" | "HEAD" | "DELETE" if names_folder => {
            Err(ProblemKind::NotFound.because("this URL names a folder, not a file"))
        }
        "PUT" if names_folder => Err(ProblemKind::InvalidPath
            .because("a PUT needs the file's name in its URL, as in /files/clip.mp4")),
        "PUT" => {
            put(
                storage,
                request,
                StorePath::from_url(rest)?,
                grant,
                create_only,
            )
            .await
        }
        "GET" | "HEAD" => {
            let path = file(Right::Read)?;
            storage.download(request, &path).await.map(Action::reply)
        }
        "DELETE" => {
            let path = file(Right::Delete)?;
            storage.check_deletable(request, &path).await?;
            Ok(Action::delete(path))
        }
        method => Err(not_allowed(method, METHODS)),
    }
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
    create_only: &mut Option<CreateOnly>,
) -> Result<Action, Problem> {
    let (may_replace, condition) = (grant.has(Right::Replace), request.header("if-none-match"));
    if may_replace {
        grant.check(Right::Replace, &path)?;
        if !grant.has(Right::Create) && !storage.exists(request, &path).await? {
            grant.check(Right::Create, &path)?;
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
        *create_only = Some(CreateOnly {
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

pub(super) fn cannot_replace() -> Problem {
    ProblemKind::MissingRight
        .because("there is a file at this path, and replacing it needs the replace right")
}
