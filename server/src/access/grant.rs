//! What one client may do, and the refusals for what it may not. It knows nothing of URLs.

use forebay_engine::{Problem, Request, StorePath};
use serde::{Deserialize, Serialize};
use serde_json::{Value, json};

use super::{Right, Rights};
use crate::problem::ProblemKind;

#[derive(Clone, Copy, PartialEq, Eq)]
pub(super) enum Principal {
    /// The token's bearer, or a local program where the server is open.
    Operator,
    Ticket,
    Anonymous {
        could_sign_in: bool,
    },
}

pub(crate) struct Grant {
    pub(super) principal: Principal,
    pub(super) rights: Rights,
    pub(super) prefix: Option<StorePath>,
    pub(super) max_size: Option<u64>,
    pub(super) types: Vec<String>,
    pub(super) meta: Option<Value>,
}

/// The limits that a resumable upload keeps from the ticket that created it. They are stored with it.
#[derive(Serialize, Deserialize)]
struct Scope {
    max_size: Option<u64>,
    types: Vec<String>,
}

/// The ticket's `max_size`, where that is tighter than the server's own limit.
#[derive(Default)]
pub(crate) struct TicketLimit(Option<u64>);

impl Grant {
    pub(super) fn unconfined(principal: Principal, rights: Rights) -> Self {
        Self {
            principal,
            rights,
            prefix: None,
            max_size: None,
            types: Vec::new(),
            meta: None,
        }
    }

    pub(crate) fn has(&self, right: Right) -> bool {
        self.rights.has(right)
    }

    /// Refuses unless `right` is held at `path`.
    pub(crate) fn check(&self, right: Right, path: &StorePath) -> Result<(), Problem> {
        self.require(right)?;
        match &self.prefix {
            Some(prefix) if !path.starts_with(prefix) => {
                let detail = format!("{path:?} is outside the ticket's prefix {prefix:?}");
                Err(ProblemKind::OutsidePrefix.because(detail))
            }
            _ => Ok(()),
        }
    }

    /// Refuses unless the prefix covers `folder`, where `None` is the top.
    pub(crate) fn check_folder(&self, folder: Option<&StorePath>) -> Result<(), Problem> {
        match &self.prefix {
            Some(prefix) if !folder.is_some_and(|folder| folder.starts_with(prefix)) => {
                Err(ProblemKind::OutsidePrefix.because(format!(
                    "this upload is outside the ticket's prefix {prefix:?}"
                )))
            }
            _ => Ok(()),
        }
    }

    pub(crate) fn scope(&self) -> Value {
        json!(Scope {
            max_size: self.max_size,
            types: self.types.clone()
        })
    }

    /// As `impose`, and an upload's own `scope` too.
    pub(crate) fn impose_with(
        mut self,
        scope: Option<&Value>,
        request: &mut Request,
    ) -> Result<TicketLimit, Problem> {
        if let Some(Scope { max_size, types }) = scope.map(Scope::deserialize).transpose()? {
            self.max_size = self.max_size.into_iter().chain(max_size).min();
            request.set_limits(request.limits().clone().restrict_types(types)?);
        }
        self.impose(request)
    }

    /// Where new files go when the client asks for `wanted`. The top stands for the prefix.
    pub(crate) fn folder(&self, wanted: Option<StorePath>) -> Result<Option<StorePath>, Problem> {
        match wanted {
            Some(folder) => self.check(Right::Create, &folder).map(|()| Some(folder)),
            None => self.require(Right::Create).map(|()| self.prefix.clone()),
        }
    }

    /// Gives the request the ticket's limits and meta data. They only ever narrow the server's.
    pub(crate) fn impose(self, request: &mut Request) -> Result<TicketLimit, Problem> {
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
        Ok(TicketLimit(tighter))
    }

    pub(crate) fn require(&self, right: Right) -> Result<(), Problem> {
        let whose = match self.principal {
            _ if self.has(right) => return Ok(()),
            Principal::Anonymous {
                could_sign_in: true,
            } => {
                return Err(ProblemKind::CredentialRequired.because(format!(
                    "this needs a token or ticket with the {right} right"
                )));
            }
            Principal::Ticket => "the ticket",
            _ => "--anonymous",
        };
        Err(ProblemKind::MissingRight.because(format!(
            "this needs the {right} right, and {whose} gives only: {}",
            self.rights
        )))
    }
}

impl TicketLimit {
    /// The engine names the flag behind a limit, which would mislead here.
    pub(crate) fn explain(&self, problem: Problem) -> Problem {
        match self.0 {
            Some(size) if problem.code() == "request_too_large" => problem.with_detail(format!(
                "the request's body is larger than the limit of {size} bytes set by the ticket's max_size"
            )),
            _ => problem,
        }
    }
}
