//! tus-js-client, with its own rules for trying again, led through trouble one request at a time.

use std::fs;
use std::io::{BufRead, BufReader, Lines, Write};
use std::process::{ChildStdout, Command, Stdio};

use forebay_tests::{Client, MIB, Server, eventually, head, noise, scratch};
use rustix::process::Signal;
use tempfile::TempDir;

use crate::programs::Background;

fn contents() -> Vec<u8> {
    noise(1, 10 * MIB)
}

struct Uploader {
    node: Background,
    lines: Lines<BufReader<ChildStdout>>,
    _dir: TempDir,
}

impl Uploader {
    fn start(endpoint: &str, mode: &str) -> Self {
        let dir = scratch();
        fs::write(dir.path().join("a.bin"), contents()).unwrap();
        let script = concat!(env!("CARGO_MANIFEST_DIR"), "/system/clients/tus-steps.cjs");
        let mut node = Command::new("node")
            .args([script, endpoint, "a.bin", mode])
            .current_dir(dir.path())
            .stdin(Stdio::piped())
            .stdout(Stdio::piped())
            .spawn()
            .unwrap();
        Self {
            lines: BufReader::new(node.stdout.take().unwrap()).lines(),
            node: Background(node),
            _dir: dir,
        }
    }

    /// One that has sent its first chunk.
    fn under_way(server: &Server) -> Self {
        let mut uploader = Self::start(&server.url("/files/"), "once");
        assert_eq!(
            [uploader.step(), uploader.step()],
            ["POST 201", "PATCH 204"]
        );
        uploader
    }

    fn tell(&mut self, command: &str) -> String {
        writeln!(self.node.0.stdin.as_ref().unwrap(), "{command}").unwrap();
        self.lines.next().expect("the client gave up").unwrap()
    }

    /// Lets it send one request, and gives the method and the status.
    fn step(&mut self) -> String {
        self.tell("go")
    }

    /// Lets it run to its end, and gives its requests.
    fn finish(mut self) -> Vec<String> {
        drop(self.node.0.stdin.take());
        let requests: Vec<_> = self.lines.map(Result::unwrap).collect();
        assert!(self.node.0.wait().unwrap().success(), "{requests:?}");
        requests
    }

    #[track_caller]
    fn assert_carries_on(self, server: &Server) {
        let requests = self.finish();
        assert!(
            !requests.iter().any(|request| request.starts_with("POST")),
            "{requests:?}"
        );
        assert!(server.stored(&server.journal().pop().unwrap()["files"][0]) == contents());
    }
}

#[test]
fn it_carries_on_after_a_stall() {
    let server = Server::start(&["--idle-timeout", "2s"]);
    let mut uploader = Uploader::under_way(&server);
    uploader.tell("stall");
    assert_eq!(
        [uploader.step(), uploader.step()],
        ["PATCH 503", "HEAD 200"]
    );
    uploader.assert_carries_on(&server);
}

#[test]
fn it_carries_on_through_a_graceful_restart() {
    let mut first = Server::start(&[]);
    let mut uploader = Uploader::under_way(&first);
    uploader.tell("connect");
    // Its reply shows that the connections before it have been accepted, and it keeps the server up.
    let mut other = first.connect();
    other
        .send(head("PUT /files/other", &["Expect: 100-continue"], Some(1)))
        .reply()
        .expect(100);
    first.signal(Signal::TERM);
    eventually("connections are refused", || {
        Client::connect(first.address).is_err()
    });
    assert_eq!(
        [uploader.step(), uploader.step()],
        ["PATCH 503", "HEAD 200"]
    );
    other.send("x").reply().expect(201);
    assert!(first.wait().success());
    let server = Server::start_in(&first.dir, &["--listen", &first.address.to_string()]);
    uploader.assert_carries_on(&server);
}

#[test]
fn it_waits_for_a_full_server() {
    let server = Server::start(&["--max-connections", "1"]);
    let mut uploader = Uploader::under_way(&server);
    uploader.tell("cut");
    let mut occupant = server.connect();
    eventually("the only connection was taken", || {
        occupant = server.connect();
        occupant.request("GET /healthz", &[], b"").status == 200
    });
    assert_eq!(
        [uploader.step(), uploader.step()],
        ["PATCH 503", "HEAD 423"]
    );
    drop(occupant);
    uploader.assert_carries_on(&server);
}

#[test]
fn it_sends_joined_pieces_again_for_other_metadata_with_a_token_in_its_endpoint() {
    let server = Server::start(&["--token", "the-token"]);
    let requests = Uploader::start(&server.url("/files/?token=the-token"), "twice").finish();
    assert!(requests.contains(&"POST 409".to_owned()), "{requests:?}");
    let notes = server.journal().into_iter().map(|event| {
        assert!(server.stored(&event["files"][0]) == contents());
        event["fields"][1]["value"].clone()
    });
    assert_eq!(notes.collect::<Vec<_>>(), ["first", "second"]);
}
