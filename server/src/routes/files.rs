//! `/files/`: which method stands for which of the engine's actions, and which right that takes.

use std::borrow::Cow;

use forebay_engine::{Action, DeclaredFile, Problem, ProblemKind, Request, StorePath};

use super::exact::{ExactChange, Mode};
use super::foreign::{Change, refuse_command, refuse_empty_post};
use super::listing::list;
use super::methods::not_allowed;
use super::resumable::speaks_tus;
use super::state::RequestState;
use super::storage::Storage;
use crate::access::{Grant, Right};
use crate::application::Question;

pub(super) const METHODS: &str = "GET, HEAD, POST, PUT, DELETE, OPTIONS";
const KEEP_TREE: &str = "keep-tree";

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

fn names_folder(rest: &str) -> bool {
    rest.is_empty() || rest.ends_with('/')
}

/// The file or folder that `rest` names, where `None` is the top.
fn store_path(rest: &str) -> Result<Option<StorePath>, Problem> {
    let path = rest.strip_suffix('/').unwrap_or(rest);
    (!path.is_empty())
        .then(|| StorePath::from_url(path))
        .transpose()
}

/// The right that a request needs which changes nothing.
pub(super) fn right_to_look(request: &Request, rest: &str) -> Option<Right> {
    let right = if names_folder(rest) {
        Right::List
    } else {
        Right::Read
    };
    matches!(request.method(), "GET" | "HEAD").then_some(right)
}

/// What the application is asked about the request.
pub(super) fn question(request: &Request, rest: &str) -> Result<Question, Problem> {
    let path = store_path(rest)?;
    let path = path.as_ref().map_or("", StorePath::as_str);
    let file = match request.method() {
        "POST" | "PUT" => request.declared_file()?,
        _ => DeclaredFile::default(),
    };
    let end = if rest.ends_with('/') { "/" } else { "" };
    let mut question = Question::new(request, format!("/files/{path}{end}"), &file);
    if request.method() == "PUT" || posts_to_file(request, rest) {
        question.filename = path.rsplit('/').next().map(str::to_owned);
    }
    question.keep_tree = request.query(KEEP_TREE).is_some();
    Ok(question)
}

/// `rest` is the URL's path after `/files/`.
pub(super) async fn route(
    storage: &Storage,
    request: &mut Request,
    rest: &str,
    grant: &Grant,
    state: &mut RequestState,
) -> Result<Action, Problem> {
    let file = |right| {
        let path = StorePath::from_url(rest)?;
        grant.check(right, &path).map(|()| path)
    };
    let change = change_by(request, rest);
    change.map_or(Ok(()), |change| refuse_command(request, change))?;
    match request.method() {
        "POST" if change == Some(Change::Add) => {
            post(storage, request, store_path(rest)?, grant, state).await
        }
        "GET" | "HEAD" if names_folder(rest) => list(storage, request, store_path(rest)?, grant)
            .await
            .map(Action::reply),
        "DELETE" if names_folder(rest) => {
            Err(ProblemKind::NotFound.because("this URL names a folder, not a file"))
        }
        "PUT" if names_folder(rest) => Err(ProblemKind::InvalidPath
            .because("a PUT needs the file's name in its URL, as in /files/clip.mp4")),
        "PUT" | "POST" => {
            let upload =
                ExactChange::admit(storage, request, StorePath::from_url(rest)?, grant).await?;
            if change == Some(Change::PostToFile) {
                refuse_empty_post(storage, request, &upload.path).await?;
            }
            Ok(state.exact.insert(upload).action())
        }
        "GET" | "HEAD" => {
            let path = file(Right::Read)?;
            storage.download(request, &path).await.map(Action::reply)
        }
        "DELETE" => {
            let mut deletion = ExactChange::new(file(Right::Delete)?, Mode::Delete);
            deletion.before_commit(storage, request).await?;
            Ok(state.exact.insert(deletion).action())
        }
        method => Err(not_allowed(method, METHODS)),
    }
}

fn change_by(request: &Request, rest: &str) -> Option<Change> {
    match request.method() {
        "POST" if posts_to_file(request, rest) => Some(Change::PostToFile),
        "POST" => Some(Change::Add),
        "PUT" => Some(Change::Put),
        "DELETE" => Some(Change::Delete),
        _ => None,
    }
}

async fn post(
    storage: &Storage,
    request: &mut Request,
    wanted: Option<StorePath>,
    grant: &Grant,
    state: &mut RequestState,
) -> Result<Action, Problem> {
    // A grant's one file may be posted to its own URL too.
    let folder = grant.folder(wanted.filter(|wanted| Some(wanted) != grant.path.as_ref()))?;
    if let Some(path) = grant.path.clone() {
        state.exact = Some(ExactChange::admit(storage, request, path, grant).await?);
    } else if let Some(folder) = &folder {
        storage.check_folder(folder).await?;
    }
    state.tree = request.query(KEEP_TREE);
    if let Some(tree) = &state.tree {
        request.set_tree(tree)?;
    }
    Ok(match speaks_tus(request) {
        true => Action::create_resumable(folder),
        false => folder.map_or_else(Action::receive, Action::receive_in),
    })
}

/// Whether it is a `POST` that means `PUT`, as encoders send: one file, with no name but its URL's.
pub(super) fn posts_to_file(request: &Request, rest: &str) -> bool {
    let header = |name| {
        request
            .header(name)
            .unwrap_or_default()
            .to_ascii_lowercase()
    };
    request.method() == "POST"
        && !names_folder(rest)
        && !speaks_tus(request)
        && !header("content-type").starts_with("multipart/")
        && !header("content-disposition").contains("filename")
        && request.header("upload-metadata").is_none()
        && request.query("filename").is_none()
}
