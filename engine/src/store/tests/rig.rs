//! A server on a seam, and the changes that tests ask of it.

use std::cell::Cell;
use std::path::Path;
use std::sync::{Arc, Mutex};
use std::time::Duration;

use forebay_tests::{Client, FORM_TYPE, Form, head};
use tempfile::TempDir;

use crate::io::{Executor, Fault, FileOp, Log, Seam};
use crate::store::{Store, StoreOptions};
use crate::{
    Action, Backend, Builder, Destination, Handler, PartBegin, Problem, Request, Server,
    StoreError, StorePath,
};

/// The seam stands in for the disk, so thousands of real syncs would only cost time.
pub(super) fn scratch() -> TempDir {
    tempfile::tempdir_in("/dev/shm").unwrap_or_else(|_| tempfile::tempdir().unwrap())
}

pub(super) fn backends() -> Vec<Backend> {
    let uring = Executor::probe_uring().ok().map(|()| Backend::Uring);
    uring.into_iter().chain([Backend::Portable]).collect()
}

pub(super) fn builder(dir: &Path, backend: Backend, seam: Seam) -> Builder {
    let mut builder = Server::builder(dir)
        .listen(([127, 0, 0, 1], 0).into())
        .workers(1)
        .backend(backend);
    builder.seam = seam;
    builder
}

/// A server of [`Paths`] on the portable backend.
pub(super) fn start(dir: &Path, seam: Seam) -> Server {
    builder(dir, Backend::Portable, seam).start(Paths).unwrap()
}

/// Recovers the store, and returns the notices.
#[track_caller]
pub(super) fn restart(dir: &Path) -> Vec<String> {
    try_restart(dir, |_| None).0.unwrap()
}

pub(super) fn try_restart(dir: &Path, plan: impl Plan) -> (Result<Vec<String>, StoreError>, Steps) {
    let trace = Trace::default();
    trace.begin();
    let options = StoreOptions {
        sync: true,
        files_url: String::new(),
        resumable_expiry: Duration::from_secs(3600),
        is_spool: false,
        journal_retention: None,
        seam: trace.seam(plan),
    };
    let mut notices = Vec::new();
    let opened = Store::open(dir, options, &mut notices, ());
    let closed = opened.map(|(_, mut closer)| assert!(closer.close()));
    (closed.map(|()| notices), trace.steps())
}

/// Puts and deletes at the URL's path, and each file of a form at its field's name.
pub(super) struct Paths;

impl Handler for Paths {
    type State = ();

    async fn request(&self, request: &mut Request, (): &mut ()) -> Result<Action, Problem> {
        let path = || StorePath::from_url(&request.path()[1..]);
        match request.method() {
            "PUT" => path().map(Action::put),
            "DELETE" => path().map(Action::delete),
            _ => Ok(Action::receive()),
        }
    }

    async fn part_begin(
        &self,
        request: &Request,
        (): &mut (),
        part: &PartBegin<'_>,
    ) -> Result<Destination, Problem> {
        match request.method() {
            "POST" => StorePath::new(part.head().name()).map(Destination::replace),
            _ => Ok(Destination::store()),
        }
    }
}

#[derive(Clone, Copy, Debug)]
pub(super) enum Change {
    Put(&'static str),
    Form(&'static [&'static str]),
    Delete(&'static str),
}

/// What the request numbered `number` sends for `path`.
pub(super) fn contents(number: usize, path: &str) -> String {
    let lines = if path.ends_with("large") { 100_000 } else { 9 };
    (0..lines)
        .map(|line| format!("{number} {path} {line}\n"))
        .collect()
}

impl Change {
    pub(super) fn paths(&self) -> &[&'static str] {
        match self {
            Self::Put(path) | Self::Delete(path) => std::slice::from_ref(path),
            Self::Form(paths) => paths,
        }
    }

    /// Sends the request. Its number goes into the journal as its files' type.
    pub(super) fn begin(self, number: usize, server: &Server) -> Client {
        let label = format!("Content-Type: test/{number}");
        let add = |form: Form, path: &&str| {
            let names = format!("name=\"{path}\"; filename=\"f\"");
            let head = format!("Content-Disposition: form-data; {names}\r\n{label}");
            form.part(&head, contents(number, path).as_bytes())
        };
        let (start, body) = match self {
            Self::Put(path) => (format!("PUT /{path}"), contents(number, path).into()),
            Self::Delete(path) => (format!("DELETE /{path}"), Vec::new()),
            Self::Form(paths) => ("POST /".into(), paths.iter().fold(Form::new(), add).end()),
        };
        let header = if start == "POST /" { FORM_TYPE } else { &label };
        let head = head(&start, &["Connection: close", header], Some(body.len()));
        let mut client = Client::connect_http1(server.local_addr()).unwrap();
        client.send([head, body].concat());
        client
    }

    pub(super) fn send(self, number: usize, server: &Server) -> u16 {
        status(self.begin(number, server))
    }
}

/// Sends one request after another, and gives their statuses.
pub(super) fn send_all(server: &Server, script: &[Change]) -> Vec<u16> {
    Vec::from_iter((0..script.len()).map(|number| script[number].send(number, server)))
}

/// Zero if no reply comes. It waits for the close, so that the request has taken all its steps.
pub(super) fn status(mut client: Client) -> u16 {
    let reply = client.try_reply(true);
    client.is_closed();
    reply.map_or(0, |reply| reply.status)
}

/// Gives the fault, if any, for a step's number.
pub(super) trait Plan: Fn(usize) -> Option<Fault> + Send + Sync + 'static {}

impl<F: Fn(usize) -> Option<Fault> + Send + Sync + 'static> Plan for F {}

pub(super) type Step = (FileOp, &'static str);
pub(super) type Steps = Vec<Step>;

pub(super) const PLACING: Step = (FileOp::Rename, "files");
pub(super) const JOURNAL_SYNC: Step = (FileOp::Sync, "journal");

thread_local! {
    static LOG: Cell<Log> = const { Cell::new(Log::Atomic) };
}

/// For the rest of the test, traced stores take their file system for one with this log.
pub(super) fn use_log(log: Log) {
    LOG.set(log);
}

/// The steps that a seam has seen since `begin`. Before that it lets all pass.
#[derive(Clone, Default)]
pub(super) struct Trace(Arc<Mutex<Option<Steps>>>);

impl Trace {
    pub(super) fn seam(&self, plan: impl Plan) -> Seam {
        let trace = self.clone();
        let mut seam = Seam::new(move |step, area| {
            let mut steps = trace.0.lock().unwrap();
            let steps = steps.as_mut()?;
            steps.push((step, area));
            plan(steps.len() - 1)
        });
        seam.log = Some(LOG.get());
        seam
    }

    pub(super) fn begin(&self) {
        *self.0.lock().unwrap() = Some(Vec::new());
    }

    pub(super) fn steps(&self) -> Steps {
        self.0.lock().unwrap().clone().unwrap()
    }
}

pub(super) const EIO: Fault = Fault::Fail(libc::EIO);

pub(super) fn crash_at(first: usize) -> impl Plan {
    move |step| (step >= first).then_some(EIO)
}

pub(super) fn fail_at(number: usize, fault: Fault) -> impl Plan + Copy {
    move |step| (step == number).then_some(fault)
}

/// The number of the `nth` step of a kind.
pub(super) fn find(steps: &[Step], wanted: Step, nth: usize) -> usize {
    let mut numbers = (0..steps.len()).filter(|&number| steps[number] == wanted);
    numbers.nth(nth).unwrap()
}

/// New files and folders, replacements alone and in a form, a deletion, a name that turns from a
/// file's into a folder's, and enough lines to begin a second journal segment.
pub(super) const SCRIPT: &[Change] = &[
    Change::Put("a"),
    Change::Put("x/y/b"),
    Change::Form(&["a", "x/new/c", "x/y/b", "d"]),
    Change::Put("a"),
    Change::Delete("d"),
    Change::Form(&["e", "f", "g", "h"]),
    Change::Put("d/i"),
];

/// A store after a server has been sent a script.
pub(super) struct Run {
    pub(super) dir: TempDir,
    pub(super) script: &'static [Change],
    pub(super) statuses: Vec<u16>,
    pub(super) steps: Steps,
}

impl Run {
    pub(super) fn new(script: &'static [Change], backend: Backend, plan: impl Plan) -> Self {
        let (dir, trace) = (scratch(), Trace::default());
        let seam = trace.seam(plan);
        let server = builder(dir.path(), backend, seam).start(Paths).unwrap();
        trace.begin();
        let statuses = send_all(&server, script);
        server.shutdown(Duration::ZERO).unwrap();
        Self {
            dir,
            script,
            statuses,
            steps: trace.steps(),
        }
    }

    pub(super) fn clean(script: &'static [Change]) -> Self {
        Self::new(script, Backend::Portable, |_| None)
    }

    /// As if the server had crashed before its first checkpoint.
    pub(super) fn rewound(script: &'static [Change]) -> Self {
        let run = Self::clean(script);
        let start = r#"{"segment":1,"offset":0,"seq":1}"#;
        std::fs::write(run.dir.path().join("state/checkpoint"), start).unwrap();
        run
    }

    /// A crash just before the `nth` file is put in place.
    pub(super) fn crashed(script: &'static [Change], nth: usize) -> Self {
        let placing = find(&Self::clean(script).steps, PLACING, nth);
        Self::new(script, Backend::Portable, crash_at(placing))
    }
}

/// As `e2fsck` does with a file or folder whose name is lost.
pub(super) fn lose_name(dir: &Path, path: &str) {
    let lost = dir.join("lost+found");
    std::fs::create_dir_all(&lost).unwrap();
    let number = std::fs::read_dir(&lost).unwrap().count();
    std::fs::rename(dir.join(path), lost.join(format!("#{number}"))).unwrap();
}
