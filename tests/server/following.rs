//! Followers' settings that cannot work, and a spool whose store is dead.

use std::net::TcpListener;
use std::path::Path;
use std::process::Command;

use forebay_tests::{Server, eventually, scratch};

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
