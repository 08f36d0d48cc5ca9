//! A `forebay serve` process on a free loopback port, and a view of its store.

use std::fs;
use std::net::SocketAddr;
use std::path::{Path, PathBuf};
use std::process::{Child, Command, ExitStatus};

use rustix::process::{Pid, Signal, kill_process};
use serde_json::Value;
use tempfile::TempDir;

use crate::{Client, FORM_TYPE, Reply, binary, eventually, scratch};

/// The variable that sets the server's time constants.
pub const TIMES: &str = "TEST_FOREBAY_TIMES";

/// Killed when it is dropped.
pub struct Server {
    pub address: SocketAddr,
    /// The store.
    pub dir: PathBuf,
    child: Child,
    /// Holds the process's output, and the store unless the test chose its place.
    scratch: TempDir,
}

impl Server {
    /// Starts one worker on a new store.
    #[track_caller]
    pub fn start(flags: &[&str]) -> Self {
        let scratch = scratch();
        let dir = scratch.path().join("store");
        Self::launch(Self::command(&[], &dir, flags), dir, scratch)
    }

    /// The same, with some of the server's time constants set, as in `order_wait=1h`.
    #[track_caller]
    pub fn with_times(times: &str, flags: &[&str]) -> Self {
        let scratch = scratch();
        let dir = scratch.path().join("store");
        let mut command = Self::command(&[], &dir, flags);
        command.env(TIMES, times);
        Self::launch(command, dir, scratch)
    }

    #[track_caller]
    pub fn start_in(dir: &Path, flags: &[&str]) -> Self {
        Self::spawn(Self::command(&[], dir, flags), dir)
    }

    /// Starts a [`command`](Self::command) that the test has adjusted.
    #[track_caller]
    pub fn spawn(command: Command, dir: &Path) -> Self {
        Self::launch(command, dir.to_owned(), scratch())
    }

    /// The command for a server, run through `wrapper` (such as `prlimit --nofile=64`) if that is
    /// not empty. `flags` outrank the defaults here.
    pub fn command(wrapper: &[&str], dir: &Path, flags: &[&str]) -> Command {
        let mut words = wrapper.iter().map(PathBuf::from).chain([binary("forebay")]);
        let mut command = Command::new(words.next().unwrap());
        command
            .args(words)
            .arg("serve")
            .arg("--dir")
            .arg(dir)
            .args(flags);
        let io = std::env::var("TEST_IO").unwrap_or("auto".into());
        for (flag, value) in [
            ("--listen", "127.0.0.1:0"),
            ("--workers", "1"),
            ("--io", &io),
        ] {
            if !flags.contains(&flag) {
                command.args([flag, value]);
            }
        }
        for (name, _) in
            std::env::vars_os().filter(|(name, _)| name.to_string_lossy().starts_with("FOREBAY_"))
        {
            command.env_remove(name);
        }
        command
    }

    #[track_caller]
    fn launch(mut command: Command, dir: PathBuf, scratch: TempDir) -> Self {
        let output = fs::File::options()
            .create(true)
            .append(true)
            .open(scratch.path().join("output"))
            .unwrap();
        let child = command
            .stdout(output.try_clone().unwrap())
            .stderr(output)
            .spawn()
            .unwrap();
        let mut server = Self {
            address: ([127, 0, 0, 1], 0).into(),
            dir,
            child,
            scratch,
        };
        eventually("the server started", || {
            let exited = server.child.try_wait().unwrap();
            let output = server.output();
            assert!(exited.is_none(), "the server ended at once: {output}");
            output
                .split_once("curl ")
                .is_some_and(|(_, rest)| rest.contains('\n'))
        });
        let output = server.output();
        let url = output
            .split_once("listening on ")
            .unwrap()
            .1
            .split_whitespace()
            .next()
            .unwrap();
        server.address.set_port(
            url.rsplit(':')
                .next()
                .unwrap()
                .trim_end_matches('/')
                .parse()
                .unwrap(),
        );
        server
    }

    /// All that the process has printed, on either stream.
    pub fn output(&self) -> String {
        String::from_utf8_lossy(&fs::read(self.scratch.path().join("output")).unwrap()).into_owned()
    }

    pub fn pid(&self) -> u32 {
        self.child.id()
    }

    pub fn signal(&self, signal: Signal) {
        kill_process(Pid::from_child(&self.child), signal).unwrap();
    }

    /// Stops the process, so that requests reach the host and are not read.
    pub fn pause(&self) {
        self.signal(Signal::STOP);
        eventually("every thread stopped", || {
            let threads = fs::read_dir(format!("/proc/{}/task", self.pid())).unwrap();
            let state = |thread: fs::DirEntry| fs::read_to_string(thread.path().join("stat")).ok();
            let mut states = threads.flatten().filter_map(state);
            states.all(|stat| stat.contains(") T "))
        });
    }

    pub fn resume(&self) {
        self.signal(Signal::CONT);
    }

    /// Sends `bytes` over a new connection, before any of the server's timeouts can begin. They
    /// must fit in a socket's buffer.
    #[track_caller]
    pub fn send_in_time(&self, connect: fn(&Self) -> Client, bytes: &[u8]) -> Client {
        self.pause();
        let mut client = connect(self);
        client.send(bytes);
        self.resume();
        client
    }

    /// Waits for the process to end. The store stays until the value is dropped.
    pub fn wait(&mut self) -> ExitStatus {
        eventually("the server ended", || {
            self.child.try_wait().unwrap().is_some()
        });
        self.child.wait().unwrap()
    }

    pub fn kill(&mut self) {
        let _ = self.child.kill();
        self.child.wait().unwrap();
    }

    pub fn url(&self, path: &str) -> String {
        format!("http://{}{path}", self.address)
    }

    #[track_caller]
    pub fn connect(&self) -> Client {
        Client::connect(self.address).unwrap()
    }

    /// For what only HTTP/1 can say.
    #[track_caller]
    pub fn connect_http1(&self) -> Client {
        Client::connect_http1(self.address).unwrap()
    }

    /// One request on a connection of its own. `start` is as in `PUT /files/a`.
    #[track_caller]
    pub fn request(&self, start: &str, headers: &[&str], body: &[u8]) -> Reply {
        self.connect().request(start, headers, body)
    }

    #[track_caller]
    pub fn get(&self, target: &str) -> Reply {
        self.request(&format!("GET {target}"), &[], b"")
    }

    #[track_caller]
    pub fn put(&self, path: &str, body: &[u8]) -> Reply {
        self.request(&format!("PUT /files/{path}"), &[], body)
    }

    #[track_caller]
    pub fn post(&self, form: &[u8]) -> Reply {
        self.request("POST /files/", &[FORM_TYPE], form)
    }

    /// A sample of /metrics, named without `forebay_` and with its labels.
    #[track_caller]
    pub fn metric(&self, name: &str) -> u64 {
        let text = self.get("/metrics").expect(200).text();
        sample(&text, name)
    }

    /// Waits for those whose clients have gone without a reply.
    #[track_caller]
    pub fn wait_for_requests(&self) {
        eventually("the uploads ended", || {
            self.metric("uploads_in_flight") == 0
        });
    }

    /// The contents of the file that a receipt's entry, or a path as a JSON string, names.
    #[track_caller]
    pub fn stored(&self, file: &Value) -> Vec<u8> {
        fs::read(
            self.dir
                .join("files")
                .join(file.get("path").unwrap_or(file).as_str().unwrap()),
        )
        .unwrap()
    }

    /// The paths of all files below `files/`, sorted.
    pub fn files(&self) -> Vec<String> {
        walk(&self.dir.join("files"))
    }

    pub fn staged(&self) -> Vec<String> {
        walk(&self.dir.join("staging"))
    }

    pub fn journal(&self) -> Vec<Value> {
        let journal = self.dir.join("journal");
        let text: String = walk(&journal)
            .iter()
            .map(|name| fs::read_to_string(journal.join(name)).unwrap())
            .collect();
        text.lines()
            .map(|line| serde_json::from_str(line).unwrap())
            .collect()
    }

    /// Checks that no request has left anything: no file, no folder and no event.
    #[track_caller]
    pub fn assert_untouched(&self) {
        assert_eq!(self.staged(), [""; 0]);
        assert_eq!(fs::read_dir(self.dir.join("files")).unwrap().count(), 0);
        assert_eq!(self.journal(), [Value::Null; 0]);
    }
}

impl Drop for Server {
    fn drop(&mut self) {
        self.kill();
        if std::thread::panicking() {
            let output = self.output();
            // A test that has waited for a metric would show nothing else.
            let lines = output
                .lines()
                .filter(|line| !line.contains("GET /metrics 200"));
            let tail: Vec<_> = lines.rev().take(30).collect();
            tail.iter()
                .rev()
                .for_each(|line| eprintln!("server: {line}"));
        }
    }
}

/// A sample in the `text` of /metrics, named without `forebay_` and with its labels.
#[track_caller]
pub fn sample(text: &str, name: &str) -> u64 {
    let value = text.lines().find_map(|line| {
        line.strip_prefix("forebay_")?
            .strip_prefix(name)?
            .strip_prefix(' ')
    });
    value
        .unwrap_or_else(|| panic!("no {name} in {text}"))
        .parse()
        .unwrap()
}

/// The relative paths of all that is not a folder below `root`, sorted.
pub fn walk(root: &Path) -> Vec<String> {
    let mut paths = Vec::new();
    for entry in fs::read_dir(root).unwrap().map(Result::unwrap) {
        let name = entry.file_name().into_string().unwrap();
        if entry.file_type().unwrap().is_dir() {
            paths.extend(
                walk(&entry.path())
                    .into_iter()
                    .map(|path| format!("{name}/{path}")),
            );
        } else {
            paths.push(name);
        }
    }
    paths.sort();
    paths
}
