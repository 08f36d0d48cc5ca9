//! Changes to one exact path: a `PUT`, a `DELETE`, or any upload under a `path` claim.

use forebay_engine::{Action, Destination, Problem, ProblemKind, Request, StorePath};

use super::storage::{PinGuard, Storage};
use crate::access::{Grant, Right};
use crate::problem::ServerProblem;

/// A smaller body costs less than asking remote storage twice.
const EARLY_CHECK_BYTES: u64 = 256 << 10;

/// The commit holds a change to its mode and conditions where the file is on this disk. This does
/// the same where only the bucket has the file.
pub(super) struct ExactChange {
    pub(super) path: StorePath,
    mode: Mode,
    files: usize,
    pin: Option<PinGuard>,
}

#[derive(Clone, Copy, PartialEq, Eq)]
pub(super) enum Mode {
    Create,
    Replace,
    Either,
    Delete,
}

impl ExactChange {
    pub(super) fn new(path: StorePath, mode: Mode) -> Self {
        Self {
            path,
            mode,
            files: 0,
            pin: None,
        }
    }

    /// Admits an upload. The store is looked at only if `grant` lacks the right to create or to replace.
    pub(super) async fn admit(
        storage: &Storage,
        request: &Request,
        path: StorePath,
        grant: &Grant,
    ) -> Result<Self, Problem> {
        let mode = if grant.has(Right::Replace) {
            grant.check(Right::Replace, &path)?;
            if grant.has(Right::Create) {
                Mode::Either
            } else {
                if !storage.exists(request, &path).await? {
                    grant.require(Right::Create)?;
                }
                Mode::Replace
            }
        } else {
            grant.check(Right::Create, &path)?;
            // `If-None-Match: *` gets its 412. Other conditions would tell this client about the file.
            if !request.forbids_any_file() && request.has_file(&path).await? {
                return Err(cannot_replace());
            }
            Mode::Create
        };
        let upload = Self::new(path, mode);
        let is_large = request
            .content_length()
            .is_none_or(|len| len > EARLY_CHECK_BYTES);
        if is_large || request.header("expect").is_some() {
            upload.check_remote(storage, request).await?;
        }
        Ok(upload)
    }

    pub(super) fn replaces(&self) -> bool {
        self.mode != Mode::Create
    }

    /// For a deletion, or a body that is the file.
    pub(super) fn action(&self) -> Action {
        match self.mode {
            Mode::Create => Action::create(self.path.clone()),
            Mode::Replace => Action::replace(self.path.clone()),
            Mode::Either => Action::put(self.path.clone()),
            Mode::Delete => Action::delete(self.path.clone()),
        }
    }

    /// For the request's next file, of which there may be only one.
    pub(super) fn destination(&mut self) -> Result<Destination, Problem> {
        self.files += 1;
        match self.mode {
            _ if self.files > 1 => Err(ServerProblem::OutsidePrefix.because(format!(
                "the form has several files, and only the one at {:?} is allowed",
                self.path
            ))),
            Mode::Create => Ok(Destination::create(self.path.clone())),
            // No form has these modes, and the action has said where a raw body goes.
            Mode::Replace | Mode::Delete => Ok(Destination::store()),
            Mode::Either => Ok(Destination::replace(self.path.clone())),
        }
    }

    pub(super) async fn before_commit(
        &mut self,
        storage: &Storage,
        request: &Request,
    ) -> Result<(), Problem> {
        if self.depends_on_file(request) && self.pin.is_none() {
            // From here to the commit, a rival's file cannot leave this disk unseen.
            self.pin = storage.pin(&self.path).await;
        }
        if matches!(self.mode, Mode::Replace | Mode::Delete) {
            storage.check_present(request, &self.path).await?;
        }
        self.check_remote(storage, request).await
    }

    fn depends_on_file(&self, request: &Request) -> bool {
        self.mode == Mode::Create || request.is_conditional()
    }

    async fn check_remote(&self, storage: &Storage, request: &Request) -> Result<(), Problem> {
        if !self.depends_on_file(request) {
            return Ok(());
        }
        let file = storage.remote_file(request, &self.path).await?;
        if self.mode == Mode::Create && file.is_some() {
            if request.forbids_any_file() {
                request.check_conditions(file.as_ref())?;
            }
            return Err(cannot_replace());
        }
        request.check_conditions(file.as_ref())
    }

    /// A file that came or went while the body was on its way makes this a matter of rights.
    pub(super) fn explain(&self, problem: Problem) -> Problem {
        match (self.mode, problem.kind()) {
            (Mode::Create, ProblemKind::AlreadyExists) => cannot_replace(),
            (Mode::Replace, _) if problem.status() == 404 => ServerProblem::MissingRight.because(
                "the file at this path has been deleted, and making it anew needs the create right",
            ),
            _ => problem,
        }
    }
}

fn cannot_replace() -> Problem {
    ServerProblem::MissingRight
        .because("there is a file at this path, and replacing it needs the replace right")
}
