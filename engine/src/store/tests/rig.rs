//! A server on a seam, and the changes that tests ask of it.

use std::io::{Read, Write};
use std::net::{SocketAddr, TcpStream};
use std::path::Path;
use std::sync::{Arc, Mutex};
use std::time::Duration;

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

/// Recovers the store, and returns the notices.
pub(super) fn restart(dir: &Path, seam: Seam) -> Result<Vec<String>, StoreError> {
    let options = StoreOptions {
        sync: true,
        files_url: String::new(),
        resumable_expiry: Duration::from_secs(3600),
        is_spool: false,
        journal_retention: None,
        seam,
    };
    let mut notices = Vec::new();
    let (_, mut closer) = Store::open(dir, options, &mut notices, ())?;
    assert!(closer.close());
    Ok(notices)
}

/// As if the server had crashed before its first checkpoint.
pub(super) fn rewind_checkpoint(dir: &Path) {
    let start = r#"{"segment":1,"offset":0,"seq":1}"#;
    std::fs::write(dir.join("state/checkpoint"), start).unwrap();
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
    pub(super) fn begin(self, number: usize, address: SocketAddr) -> TcpStream {
        let label = format!("Content-Type: test/{number}");
        let part = |path: &&str| {
            let data = contents(number, path);
            format!(
                "--b\r\nContent-Disposition: form-data; name=\"{path}\"; filename=\"f\"\r\n{label}\r\n\r\n{data}\r\n"
            )
        };
        let (start, header, body) = match self {
            Self::Put(path) => (format!("PUT /{path}"), &*label, contents(number, path)),
            Self::Delete(path) => (format!("DELETE /{path}"), &*label, String::new()),
            Self::Form(paths) => (
                "POST /".into(),
                "Content-Type: multipart/form-data; boundary=b",
                paths.iter().map(part).collect::<String>() + "--b--\r\n",
            ),
        };
        let len = body.len();
        let request = format!(
            "{start} HTTP/1.1\r\nHost: a\r\nConnection: close\r\n{header}\r\nContent-Length: {len}\r\n\r\n{body}"
        );
        let mut stream = TcpStream::connect(address).unwrap();
        stream.write_all(request.as_bytes()).unwrap();
        stream
    }

    pub(super) fn send(self, number: usize, address: SocketAddr) -> u16 {
        status(self.begin(number, address))
    }
}

/// Zero if no reply comes.
pub(super) fn status(mut stream: TcpStream) -> u16 {
    let mut reply = String::new();
    let patience = Duration::from_secs(60);
    stream.set_read_timeout(Some(patience)).unwrap();
    let _ = stream.read_to_string(&mut reply);
    reply.get(9..12).map_or(0, |code| code.parse().unwrap())
}

pub(super) type Steps = Vec<(FileOp, &'static str)>;

/// The steps that a seam has seen since `begin`. Before that it lets all pass.
#[derive(Clone, Default)]
pub(super) struct Trace(Arc<Mutex<Option<Steps>>>);

impl Trace {
    /// `plan` is given each step's number.
    pub(super) fn seam(
        &self,
        plan: impl Fn(usize) -> Option<Fault> + Send + Sync + 'static,
    ) -> Seam {
        let trace = self.clone();
        Seam::new(move |step, area| {
            let mut steps = trace.0.lock().unwrap();
            let steps = steps.as_mut()?;
            steps.push((step, area));
            plan(steps.len() - 1)
        })
    }

    pub(super) fn begin(&self) {
        *self.0.lock().unwrap() = Some(Vec::new());
    }

    pub(super) fn steps(&self) -> Steps {
        self.0.lock().unwrap().clone().unwrap()
    }
}

pub(super) const EIO: Fault = Fault::Fail(libc::EIO);

pub(super) fn crash_at(first: usize) -> impl Fn(usize) -> Option<Fault> + Send + Sync {
    move |step| (step >= first).then_some(EIO)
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
    pub(super) fn new(
        script: &'static [Change],
        backend: Backend,
        plan: impl Fn(usize) -> Option<Fault> + Send + Sync + 'static,
    ) -> Self {
        Self::with_log(Log::Unknown, script, backend, plan)
    }

    pub(super) fn with_log(
        log: Log,
        script: &'static [Change],
        backend: Backend,
        plan: impl Fn(usize) -> Option<Fault> + Send + Sync + 'static,
    ) -> Self {
        let (dir, trace) = (scratch(), Trace::default());
        let mut seam = trace.seam(plan);
        seam.log = Some(log);
        let server = builder(dir.path(), backend, seam).start(Paths).unwrap();
        trace.begin();
        let statuses = (0..script.len())
            .map(|number| script[number].send(number, server.local_addr()))
            .collect();
        server.shutdown(Duration::ZERO).unwrap();
        Self {
            dir,
            script,
            statuses,
            steps: trace.steps(),
        }
    }

    /// The number of the `nth` step of a kind.
    pub(super) fn find(&self, wanted: (FileOp, &str), nth: usize) -> usize {
        let mut numbers = (0..self.steps.len()).filter(|&number| self.steps[number] == wanted);
        numbers.nth(nth).unwrap()
    }
}
