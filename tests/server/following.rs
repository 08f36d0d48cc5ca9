//! Followers' settings that cannot work, and a spool whose store is dead or slow.

use std::io::{BufRead, BufReader, Read, Write};
use std::net::{TcpListener, TcpStream};
use std::path::Path;
use std::process::Command;
use std::sync::mpsc::{Receiver, channel};
use std::time::Duration;

use forebay_tests::{PATIENCE, Server, TIMES, eventually, head, scratch};

/// A server with no AWS variables but dummy credentials and `endpoint`.
fn command(dir: &Path, flags: &[&str], endpoint: &str) -> Command {
    let mut command = Server::command(&[], dir, flags);
    command
        .env_clear()
        .env("AWS_ACCESS_KEY_ID", "dummy")
        .env("AWS_SECRET_ACCESS_KEY", "hush")
        .env("AWS_ENDPOINT_URL", endpoint);
    command
}

/// A store that hangs up on every request.
fn dead_store() -> String {
    let listener = TcpListener::bind("127.0.0.1:0").unwrap();
    let url = format!("http://{}", listener.local_addr().unwrap());
    std::thread::spawn(move || listener.incoming().for_each(drop));
    url
}

/// A store that takes every PUT, and leaves each look at a key for the test to answer.
fn slow_store() -> (String, Receiver<TcpStream>) {
    let listener = TcpListener::bind("127.0.0.1:0").unwrap();
    let url = format!("http://{}", listener.local_addr().unwrap());
    let (ask, questions) = channel();
    std::thread::spawn(move || {
        for mut stream in listener.incoming().flatten().map(BufReader::new) {
            let lines = (&mut stream).lines().map_while(Result::ok);
            let lines: Vec<_> = lines.take_while(|line| !line.is_empty()).collect();
            if lines.first().is_some_and(|line| line.starts_with("GET")) {
                ask.send(stream.into_inner()).unwrap();
            } else if let Some(len) = lines
                .iter()
                .find_map(|line| line.strip_prefix("content-length: "))
            {
                stream
                    .read_exact(&mut vec![0; len.parse().unwrap()])
                    .unwrap();
                answer(stream.into_inner(), 200);
            }
        }
    });
    (url, questions)
}

fn answer(mut stream: TcpStream, status: u16) {
    let body = if status == 404 {
        "<Error><Code>NoSuchKey</Code></Error>"
    } else {
        ""
    };
    let headers = format!(
        "ETag: \"e\"\r\nx-amz-request-id: 1\r\nContent-Length: {}\r\nConnection: close",
        body.len()
    );
    write!(stream, "HTTP/1.1 {status} X\r\n{headers}\r\n\r\n{body}").unwrap();
}

#[test]
fn a_file_is_not_freed_between_a_creates_look_at_the_bucket_and_its_commit() {
    let (dir, (endpoint, questions)) = (scratch(), slow_store());
    let mut command = command(dir.path(), &["--ship=s3://b", "--spool"], &endpoint);
    command.env(TIMES, "bucket_timeout=1h");
    let server = Server::spawn(command, dir.path());
    let [(mut first, first_look), (mut second, second_look)] = [(); 2].map(|()| {
        let mut client = server.connect();
        client
            .send(head("PUT /files/a", &["If-None-Match: *"], Some(1)))
            .send("x");
        (client, questions.recv_timeout(PATIENCE).unwrap())
    });
    answer(first_look, 404);
    first.reply().expect(201);
    // The shipper's own.
    answer(questions.recv_timeout(PATIENCE).unwrap(), 404);
    eventually("it was shipped", || {
        server.metric(r#"follower_lag_events{follower="ship"}"#) == 0
    });
    // Time in which the file could wrongly be freed.
    std::thread::sleep(Duration::from_millis(300));
    // True when it was asked, and no longer.
    answer(second_look, 404);
    second.reply().problem(412, "precondition_failed", &[]);
    eventually("it was freed", || {
        dir.path().join("files").read_dir().unwrap().count() == 0
    });
}

#[test]
fn a_setting_that_cannot_work_stops_the_start_and_shows_no_secret() {
    let (dir, endpoint) = (scratch(), dead_store());
    let store = dir.path().join("store");
    let refused = |command: &mut Command, cause: &str| {
        let output = command.output().unwrap();
        let text = String::from_utf8_lossy(&output.stderr);
        assert!(!output.status.success() && !store.exists());
        assert!(text.contains(cause) && !text.contains("hush"), "{text}");
    };
    let (hook, ship) = (&*format!("--webhook={endpoint}"), "--ship=s3://b/p");
    let long = format!("--ship=s3://b/{}", "p".repeat(118));
    for (flags, cause) in [
        (&["--webhook=ftp://u:hush@127.0.0.1/"][..], "http://"),
        (&["--webhook=hush"], "--webhook is not a usable URL"),
        (&[hook, "--webhook-secret=whsec_hush"], "24 bytes"),
        (&["--webhook-secret=hush"], "needs --webhook"),
        (&[hook, "--discard"], "--discard"),
        (&["--spool"], "needs --ship"),
        (&["--ship=b/p"], "s3://BUCKET"),
        (&["--ship=s3://key:hush@b/p"], "AWS_*"),
        (&["--ship=s3://b/p/../q"], "`..`"),
        (&[&long], "117 bytes"),
        (&[ship, "--max-file-size=1PiB"], "10,000 parts"),
        (&[ship, "--spool", "--name-template={date}/{name}"], "{id}"),
        (&[ship, "--spool", "--name-template={stem}-{id}"], "{id}"),
    ] {
        refused(&mut command(&store, flags, &endpoint), cause);
    }
    let shipping = |endpoint| command(&store, &[ship], endpoint);
    refused(&mut shipping("http://u:hush@127.0.0.1"), "AWS_ENDPOINT_URL");
    refused(
        shipping(&endpoint).env_remove("AWS_SECRET_ACCESS_KEY"),
        "no credentials",
    );
    refused(
        shipping(&endpoint).env("AWS_SESSION_TOKEN", "hush\n"),
        "AWS_SESSION_TOKEN",
    );
}

#[test]
fn without_its_store_a_spool_takes_uploads_and_guesses_nothing() {
    let (dir, endpoint) = (scratch(), dead_store());
    let flags = ["--ship=s3://b", "--spool"];
    let start = || Server::spawn(command(dir.path(), &flags, &endpoint), dir.path());
    let server = start();
    server.put("kept", b"1").expect(201);
    server.put("gone", b"2").expect(201);
    server.request("DELETE /files/gone", &[], b"").expect(200);
    drop(server);

    let server = start();
    let create = |path| server.request(&format!("PUT /files/{path}"), &["If-None-Match: *"], b"3");
    assert_eq!(server.get("/files/kept").expect(200).body, b"1");
    create("kept").expect(412);
    // The journal knows better than the bucket could.
    server.get("/files/gone").problem(404, "not_found", &[]);
    create("gone").expect(201);
    let delete = server.request("DELETE /files/other", &[], b"");
    for reply in [server.get("/files/other"), create("other"), delete] {
        reply.problem(503, "bucket_unavailable", &[]);
    }
    let deep = format!("POST /files/{0}/{0}/", "d".repeat(200));
    server
        .request(&deep, &[], b"4")
        .problem(400, "invalid_path", &["400 bytes"]);
    eventually("shipping failed", || {
        server.metric(r#"follower_failures_total{follower="ship"}"#) > 0
    });
    assert_eq!(server.metric(r#"follower_lag_events{follower="ship"}"#), 4);
    assert_eq!(server.files(), ["gone", "kept"]);
}
