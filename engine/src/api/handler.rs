//! The trait through which an application steers each request, and what its hooks are shown.

use std::collections::BTreeMap;

use super::action::Action;
use super::destination::Destination;
use super::outcome::{Outcome, ReplyRecord};
use super::problem::ProblemKind;
use super::reply::Reply;
use super::request::Request;
use crate::form::{PartHead, Progress};
use crate::{Checksum, Field, Problem, StorePath, StoredFile};

/// An application's say in each request. Every hook is optional.
///
/// ```text
/// request ─┬─ field ───────────────────┬─ body_end ─ (commit) ─ complete ─┬─ replied
///          ├─ part_begin … part_end ───┤                                  │
///          └─ progress, after each read┘     a failure anywhere ─ error ──┘
/// ```
///
/// Once `request` has been called, exactly one of `complete` and `error` is, also when the client
/// disappears or the server stops. A hook that fails or panics ends only its own request.
///
/// `error` also runs without `request`, on a fresh state, when the server is past its limit on
/// connections or memory. If `State::default` panics, the reply is a 500 and only `replied` runs.
///
/// Hooks run on the worker's single-threaded tokio runtime, so tokio's timers, sockets and
/// channels work in them, and their futures need not be `Send`. While one waits, its request's body
/// is not read. One that computes or blocks for long holds up the worker's other connections:
/// give such work to [`tokio::task::spawn_blocking`]. Threads and programs that a hook starts are
/// pinned to the worker's core, so heavy work belongs on a runtime of the application's own.
#[allow(async_fn_in_trait, unused_variables)]
pub trait Handler: Send + Sync + 'static {
    /// The application's own value for one request, or `()`.
    type State: Default + 'static;

    /// Decides what to do with a request, before any of its body is asked for. This is the place
    /// to check access and to set the request's own limits and timeouts. A resumable upload can be
    /// refused here, at its creation, by what [`Request::declared_file`] says.
    ///
    /// By default a `POST` to any path is received, and other methods get 405.
    async fn request(
        &self,
        request: &mut Request,
        state: &mut Self::State,
    ) -> Result<Action, Problem> {
        match request.method() {
            "POST" => Ok(Action::receive()),
            _ => Err(
                Problem::of(ProblemKind::MethodNotAllowed, "only POST is allowed here")
                    .header("Allow", "POST"),
            ),
        }
    }

    /// Sees a whole text field. It goes into the receipt and the journal, unless
    /// [`Request::omit_field`] keeps it out. A [secret](crate::Builder::secret_fields) goes without its value.
    async fn field(
        &self,
        request: &Request,
        state: &mut Self::State,
        field: &Field,
    ) -> Result<(), Problem> {
        Ok(())
    }

    /// Chooses where a file goes. A raw body is one file. An error refuses the whole request, and
    /// [`Destination::reject`] only this file.
    ///
    /// By default it goes to the store.
    async fn part_begin(
        &self,
        request: &Request,
        state: &mut Self::State,
        part: &PartBegin<'_>,
    ) -> Result<Destination, Problem> {
        Ok(Destination::store())
    }

    /// Runs after each batch of bytes from the client, which is of up to 2 MiB, and at least once
    /// a second while bytes arrive.
    async fn progress(
        &self,
        request: &Request,
        state: &mut Self::State,
        progress: Progress,
    ) -> Result<(), Problem> {
        Ok(())
    }

    /// Sees a file that has arrived whole. It is not stored yet, and the request may still fail.
    async fn part_end(
        &self,
        request: &Request,
        state: &mut Self::State,
        part: PartEnd,
    ) -> Result<(), Problem> {
        Ok(())
    }

    /// The last chance to refuse an upload: all of it has been read, and none of it committed.
    async fn body_end(&self, request: &Request, state: &mut Self::State) -> Result<(), Problem> {
        Ok(())
    }

    /// Writes the reply to a request that has succeeded. What it stored is durable by now, and
    /// stays stored even if this hook fails. A tus client needs [`Outcome::into_reply`], whose status
    /// and headers are the protocol's.
    async fn complete(
        &self,
        request: &Request,
        state: &mut Self::State,
        outcome: Outcome,
    ) -> Result<Reply, Problem> {
        Ok(outcome.into_reply())
    }

    /// Writes the reply to a request that has failed, though the client may be gone. Its staged
    /// files have been removed, and its sinks dropped. For a tus client, `problem` has the status
    /// that makes it try again if it should: docs/errors.md has the rules.
    async fn error(&self, request: &Request, state: &mut Self::State, problem: Problem) -> Reply {
        problem.into_reply()
    }

    /// Is told of each reply once it has been sent, for logs and metrics. That includes replies to
    /// heads that could not be read, which no other hook sees. It must not block.
    fn replied(&self, record: &ReplyRecord<'_>) {}
}

/// The handler with no hooks: it stores whatever is posted, and answers with the receipt.
impl Handler for () {
    type State = ();
}

/// A file that is about to be read.
#[derive(Debug)]
pub struct PartBegin<'a> {
    pub(crate) head: &'a PartHead,
    pub(crate) first: &'a [u8],
}

impl PartBegin<'_> {
    /// The file's field, name, type and headers.
    pub fn head(&self) -> &PartHead {
        self.head
    }

    /// The file's first bytes: as many as [`Request::set_peek`] asked for, or all of a shorter file.
    pub fn first_bytes(&self) -> &[u8] {
        self.first
    }
}

/// A file that has been read to its end.
#[derive(Debug)]
pub struct PartEnd {
    pub(crate) head: PartHead,
    pub(crate) size: u64,
    pub(crate) checksums: BTreeMap<String, String>,
    pub(crate) bytes: Option<Vec<u8>>,
}

impl PartEnd {
    /// The file's field, name, type and headers.
    pub fn head(&self) -> &PartHead {
        &self.head
    }

    /// The file's length in bytes.
    pub fn size(&self) -> u64 {
        self.size
    }

    /// One of the checksums that were asked for, in lower-case hex.
    pub fn checksum(&self, algorithm: Checksum) -> Option<&str> {
        self.checksums.get(algorithm.name()).map(String::as_str)
    }

    /// The file's contents, if it went to [`Destination::memory`].
    pub fn into_bytes(self) -> Option<Vec<u8>> {
        self.bytes
    }

    /// The file's entry in a receipt.
    pub(crate) fn describe(&self, path: StorePath) -> StoredFile {
        let head = &self.head;
        StoredFile {
            field: Some(head.name().to_owned()),
            filename: Some(head.filename().unwrap_or_default().to_owned()),
            client_path: head.client_path().map(str::to_owned),
            content_type: Some(
                head.content_type()
                    .unwrap_or("application/octet-stream")
                    .to_owned(),
            ),
            content_id: head.content_id().map(str::to_owned),
            size: Some(self.size),
            checksums: Some(self.checksums.clone()),
            ..StoredFile::at(path)
        }
    }
}
