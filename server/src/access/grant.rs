//! What one client may do, and the refusals for what it may not. It knows nothing of URLs.

use forebay_engine::form::ErrorKind;
use forebay_engine::{Problem, ProblemKind, Request, StorePath};
use serde_json::Value;

use super::rights::{Right, Rights, in_words};
use crate::problem::ServerProblem;

/// Where anonymous clients write when others have credentials, so that they can neither plant files
/// in those clients' folders nor take the folders' names.
pub(super) const ANONYMOUS_FOLDER: &str = "anonymous";

#[derive(Clone, Copy, PartialEq, Eq)]
pub(super) enum Principal {
    /// The token's bearer, or a local program where the server is open.
    Operator,
    Ticket,
    /// The application has approved this request.
    Approved,
    Anonymous {
        could_sign_in: bool,
    },
}

impl Principal {
    /// What a refusal calls the source of its limits.
    fn source(self) -> &'static str {
        match self {
            Self::Ticket => "the ticket",
            Self::Approved => "the approval",
            _ => "--anonymous",
        }
    }
}

pub(crate) struct Grant {
    pub(super) principal: Principal,
    pub(crate) rights: Rights,
    pub(crate) prefix: Option<StorePath>,
    /// The one file that it is good for.
    pub(crate) path: Option<StorePath>,
    pub(crate) max_size: Option<u64>,
    pub(crate) types: Vec<String>,
    /// In Unix seconds.
    pub(crate) expires: Option<f64>,
    pub(super) meta: Option<Value>,
}

/// The grant's `max_size` and its source, where that is tighter than the server's own limit.
#[derive(Default)]
pub(crate) struct GrantLimit(Option<(u64, &'static str)>);

impl Grant {
    pub(super) fn unconfined(principal: Principal, rights: Rights) -> Self {
        Self {
            principal,
            rights,
            prefix: None,
            path: None,
            max_size: None,
            types: Vec::new(),
            expires: None,
            meta: None,
        }
    }

    pub(crate) fn has(&self, right: Right) -> bool {
        self.rights.contains(right)
    }

    /// Refuses unless `right` is held for the file at `path`.
    pub(crate) fn check(&self, right: Right, path: &StorePath) -> Result<(), Problem> {
        if self.path.as_ref() == Some(path) {
            return self.require(right);
        }
        // A file of the shared folder's name would keep every other anonymous client out.
        let is_shared_folder = self.reads_everywhere() && self.prefix.as_ref() == Some(path);
        self.check_in(right, Some(path).filter(|_| !is_shared_folder))
    }

    /// Refuses unless `right` is held for all of `folder`, where `None` is the top.
    pub(crate) fn check_in(&self, right: Right, folder: Option<&StorePath>) -> Result<(), Problem> {
        self.require(right)?;
        let source = self.principal.source();
        let detail = match (&self.path, &self.prefix, folder) {
            (Some(own), ..) => format!("{source} is only for the file {own:?}"),
            (_, None, _) => return Ok(()),
            (_, Some(prefix), Some(folder)) if folder.starts_with(prefix) => return Ok(()),
            _ if self.reads_everywhere() && !right.writes() => return Ok(()),
            // An encoder sends its password only after a 401.
            _ if self.reads_everywhere() => {
                return Err(ServerProblem::CredentialRequired.because(format!(
                    "without a token or ticket, a client may write only below /files/{ANONYMOUS_FOLDER}/"
                )));
            }
            (_, Some(prefix), None) => {
                format!("the top folder is outside {source}'s prefix {prefix:?}")
            }
            (_, Some(prefix), Some(folder)) => {
                format!("{folder:?} is outside {source}'s prefix {prefix:?}")
            }
        };
        Err(ServerProblem::OutsidePrefix.because(detail))
    }

    /// Whether it has a prefix that confines only its writing, as an anonymous client's does.
    pub(crate) fn reads_everywhere(&self) -> bool {
        matches!(self.principal, Principal::Anonymous { .. }) && self.prefix.is_some()
    }

    /// Where new files go when the client asks for `wanted`. The top stands for the grant's own folder.
    pub(crate) fn folder(&self, wanted: Option<StorePath>) -> Result<Option<StorePath>, Problem> {
        self.require(Right::Create)?;
        let own = self
            .path
            .as_ref()
            .map_or(self.prefix.clone(), StorePath::parent);
        match wanted {
            Some(folder) if own.as_ref() != Some(&folder) => self
                .check_in(Right::Create, Some(&folder))
                .map(|()| Some(folder)),
            _ => Ok(own),
        }
    }

    /// Gives the request the grant's limits and meta data. They only ever narrow the server's.
    pub(crate) fn impose(self, request: &mut Request) -> Result<GrantLimit, Problem> {
        if let Some(meta) = self.meta {
            request.set_meta(meta);
        }
        if !self.types.is_empty() {
            request.set_limits(request.limits().clone().restrict_types(&self.types)?);
        }
        let tighter = self
            .max_size
            .filter(|&size| size <= request.limits().request_size_limit());
        if let Some(size) = tighter {
            request.set_limits(request.limits().clone().max_request_size(size));
        }
        // Any other client's limit is from the ticket that created its upload.
        let source = match self.principal {
            Principal::Approved => self.principal,
            _ => Principal::Ticket,
        };
        Ok(GrantLimit(tighter.map(|size| (size, source.source()))))
    }

    pub(crate) fn require(&self, right: Right) -> Result<(), Problem> {
        match self.principal {
            _ if self.has(right) => Ok(()),
            Principal::Anonymous {
                could_sign_in: true,
            } => Err(ServerProblem::CredentialRequired.because(format!(
                "this needs a token or ticket with the {right} right"
            ))),
            principal => Err(ServerProblem::MissingRight.because(format!(
                "this needs the {right} right, and {} gives only: {}",
                principal.source(),
                in_words(self.rights)
            ))),
        }
    }
}

impl GrantLimit {
    /// The engine names the flag behind a limit, which would mislead here.
    pub(crate) fn explain(&self, problem: Problem) -> Problem {
        match self.0 {
            Some((size, source)) if problem.kind() == ProblemKind::Form(ErrorKind::RequestTooLarge) => problem.with_detail(format!(
                "the request's body is larger than the limit of {size} bytes set by {source}'s max_size"
            )),
            _ => problem,
        }
    }
}
