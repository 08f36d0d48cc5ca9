//! `/resumable/ID`: a resumable upload's own URL.

use forebay_engine::{Action, Problem, Request, ResumableUpload, StorePath};
use serde::{Deserialize, Serialize};
use serde_json::json;

use super::exact::{ExactChange, Mode};
use super::methods::options;
use super::state::RequestState;
use crate::access::{Access, Grant, Right};
use crate::application::Question;

pub(crate) const RESUMABLE: &str = "/resumable/";

/// What a resumable upload's later requests are held to. It is stored with the upload.
///
/// The engine keeps the limits and the tree too, but not in the records of earlier releases.
#[serde_with::skip_serializing_none]
#[derive(Default, Serialize, Deserialize)]
struct Scope {
    #[serialize_always]
    max_size: Option<u64>,
    types: Vec<String>,
    path: Option<StorePath>,
    /// Whether it may replace a file at that path.
    #[serde(default, skip_serializing_if = "std::ops::Not::not")]
    replaces: bool,
    tree: Option<String>,
}

impl Scope {
    fn of(upload: &ResumableUpload) -> serde_json::Result<Self> {
        upload
            .scope()
            .map_or(Ok(Self::default()), Self::deserialize)
    }
}

/// The client must be allowed to create the file that the upload becomes.
pub(super) async fn route(
    access: &Access,
    request: &mut Request,
    id: &str,
    state: &mut RequestState,
) -> Result<Action, Problem> {
    if request.method() == "OPTIONS" {
        return Ok(options(request, "GET, HEAD, PATCH, DELETE, OPTIONS"));
    }
    // Whether there is such an upload is told only to a client that has the right.
    let upload = request.resumable_upload(id).await;
    let question = || Ok(question(request, upload.as_ref().ok()));
    let mut grant = access
        .authorize(request, None, question, &mut state.refusal)
        .await?;
    // In the drafts, a GET can ask for the offset, which ends a running request.
    let right = if request.method() == "GET" && grant.has(Right::Read) && !request.speaks_draft() {
        Right::Read
    } else {
        Right::Create
    };
    grant.require(right)?;
    let upload = upload?;
    let scope = Scope::of(&upload)?;
    match &scope.path {
        Some(path) => {
            grant.check(right, path)?;
            let mode = match scope.replaces && grant.has(Right::Replace) {
                true => Mode::Either,
                false => Mode::Create,
            };
            state.exact = Some(ExactChange::new(path.clone(), mode));
        }
        None => grant.check_in(right, upload.folder())?,
    }
    if let Some(tree) = &scope.tree {
        request.set_tree(tree)?;
    }
    request.set_limits(request.limits().clone().restrict_types(&scope.types)?);
    grant.max_size = grant.max_size.into_iter().chain(scope.max_size).min();
    state.limit = grant.impose(request)?;
    access.carry_on(request);
    state.is_plain_upload = meant_method(request) == "PATCH" && !speaks_tus(request);
    Ok(Action::resume(upload))
}

fn question(request: &Request, upload: Option<&ResumableUpload>) -> Question {
    let file = upload
        .map(ResumableUpload::declared_file)
        .unwrap_or_default();
    let mut question = Question::new(request, request.path().to_owned(), &file);
    question.folder = upload.and_then(ResumableUpload::folder).cloned();
    if let Some(Ok(scope)) = upload.map(Scope::of) {
        (question.claimed_path, question.keep_tree) = (scope.path, scope.tree.is_some());
    }
    // One with a deferred length is given it by a later request.
    question.size = question
        .size
        .or_else(|| request.header("upload-length")?.parse().ok());
    meant_method(request).clone_into(&mut question.method);
    question
}

fn meant_method(request: &Request) -> &str {
    match (request.method(), request.header("x-http-method-override")) {
        ("POST", Some(method)) | (method, _) => method,
    }
}

pub(super) fn speaks_tus(request: &Request) -> bool {
    request.header("tus-resumable").is_some()
}

/// Whether a `POST` or `PUT` is made resumable as the IETF's drafts say. Resuming takes the create right.
pub(super) fn offers_draft(request: &Request, grant: &Grant) -> bool {
    request.speaks_draft() && !speaks_tus(request) && grant.has(Right::Create)
}

/// Attaches what the later requests of a resumable upload are held to.
pub(super) fn set_scope(request: &mut Request, grant: &Grant, state: &RequestState) {
    let exact = state.exact.as_ref();
    if let Some(exact) = exact {
        request.distinguish_by("path", exact.path.as_str());
    }
    if let Some(tree) = &state.tree {
        request.distinguish_by("tree", tree);
    }
    request.set_scope(json!(Scope {
        max_size: grant.max_size,
        types: grant.types.clone(),
        path: exact.map(|upload| upload.path.clone()),
        replaces: exact.is_some_and(ExactChange::replaces),
        tree: state.tree.clone(),
    }));
}

/// An upload's URL is a credential. Its start is enough to tell uploads apart.
pub(super) fn without_secret(path: &str) -> &str {
    const KEPT: usize = 8;
    match path.find('-') {
        Some(dash) if path.starts_with(RESUMABLE) => {
            &path[..path.floor_char_boundary(dash + 1 + KEPT)]
        }
        _ => path,
    }
}
