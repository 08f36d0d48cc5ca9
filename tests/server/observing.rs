//! The log and the metrics.

use std::io::{BufRead, BufReader};
use std::process::Command;

use forebay_tests::{Client, Reply, Server, eventually, sample, scratch};
use rustix::process::{Pid, Signal, kill_process};
use serde_json::{Value, json};

use crate::access::{BEARER, TOKEN};
use crate::tickets::{SECRET, ticket};

/// All that the server printed after its banner, once it has ended.
fn lines(mut server: Server) -> Vec<String> {
    server.signal(Signal::TERM);
    assert!(server.wait().success());
    let output = server.output();
    let is_log = |line: &&str| line.starts_with(['2', '{']) && !line.contains("\"level\"");
    output.lines().filter(is_log).map(str::to_owned).collect()
}

#[test]
fn each_request_is_one_json_line() {
    let server = Server::start(&["--log", "json"]);
    let receipt = server.put("a%22b?filename=x", b"12345").json(201);
    server.get("/files/none").expect(404);
    server
        .connect_http1()
        .send("\x01\r\n\r\n")
        .reply()
        .expect(400);
    let mut lines: Vec<Value> = lines(server)
        .iter()
        .map(|line| line.parse().unwrap())
        .collect();
    lines.sort_by_key(|line| line["status"].as_u64());
    let brief = |line: &Value| {
        json!([
            line["method"],
            line["path"],
            line["status"],
            line["received"]
        ])
    };
    let wanted = json!([
        ["PUT", "/files/a%22b", 201, 5],
        [null, null, 400, 0],
        ["GET", "/files/none", 404, 0]
    ]);
    assert_eq!(lines.iter().map(brief).collect::<Value>(), wanted);
    assert_eq!(
        (&lines[0]["id"], &lines[2]["code"]),
        (&receipt["id"], &json!("not_found"))
    );
}

#[test]
fn no_format_shows_a_credential_or_a_clients_control_characters() {
    for (format, count) in [("text", 6), ("json", 6), ("off", 0)] {
        let server = Server::start(&[
            "--log",
            format,
            "--token",
            TOKEN,
            "--ticket-secret",
            SECRET,
            "--allow-ext",
            "txt",
        ]);
        let ticket = ticket(json!({}));
        server
            .request("PUT /files/a.txt", &[BEARER], b"x")
            .expect(201);
        server
            .put(&format!("b.txt?token={ticket}"), b"x")
            .expect(201);
        server
            .put(&format!("c.txt?token={ticket}x"), b"x")
            .expect(401);
        server
            .request("POST /files/?filename=a%0A2026%1B.exe", &[BEARER], b"x")
            .expect(415);
        server
            .connect_http1()
            .send(format!("GET /?token={TOKEN} x HTTP/1.1\r\n\r\n"))
            .reply()
            .expect(400);
        server
            .connect_http1()
            .send(format!("GET / HTTP/1.1\r\nHost: a\r\n{BEARER}\x01\r\n\r\n"))
            .reply()
            .expect(400);
        assert!(!server.output().contains(TOKEN) && !server.output().contains(SECRET));
        let lines = lines(server);
        assert_eq!(lines.len(), count, "{lines:?}");
        for hidden in [TOKEN, SECRET, &ticket, "token=", "\x1b"] {
            assert!(!lines.concat().contains(hidden), "{lines:?}");
        }
    }
}

#[test]
fn a_log_that_nobody_reads_costs_lines_and_holds_up_nothing() {
    let dir = scratch();
    let (unread, writer) = std::io::pipe().unwrap();
    // The shell moves stderr to the pipe, which comes in as stdin.
    let mut command: Command =
        Server::command(&["sh", "-c", "exec \"$@\" 2>&0", "sh"], dir.path(), &[]);
    command.stdin(writer);
    let server = Server::spawn(command, dir.path());
    let mut client = server.connect();
    while server.metric("log_dropped_lines_total") == 0 {
        client.send("GET /healthz HTTP/1.1\r\nHost: localhost\r\n\r\n".repeat(200));
        (0..200).for_each(|_| drop(client.reply().expect(200)));
    }
    server.put("a", b"x").expect(201);
    assert!(
        BufReader::new(unread)
            .lines()
            .any(|line| line.unwrap().contains("lines were dropped"))
    );
}

#[test]
fn metrics_add_up_the_workers_results_and_times() {
    let server = Server::start(&["--workers", "2", "--max-file-size", "5"]);
    for n in 0..9 {
        server.put(&n.to_string(), b"x").expect(201);
    }
    server.put("a", b"too long").expect(413);
    server.request("DELETE /files/0", &[], b"").expect(200);
    server.request("BREW /files/0", &[], b"").expect(405);
    eventually("all were counted", || {
        server.output().matches(" id=").count() >= 12
    });
    for (sample, count) in [
        (r#"requests_total{method="PUT",status="201"}"#, 9),
        (r#"requests_total{method="PUT",status="413"}"#, 1),
        (r#"requests_total{method="other",status="405"}"#, 1),
        (r#"upload_duration_seconds_bucket{le="120"}"#, 9),
        ("upload_duration_seconds_count", 9),
        ("commit_duration_seconds_count", 10),
    ] {
        assert_eq!(server.metric(sample), count, "{sample}");
    }
}

#[test]
fn a_stop_does_not_wait_for_a_stalled_reader_of_both_stdout_and_stderr() {
    let dir = scratch();
    let (unread, writer) = std::io::pipe().unwrap();
    let mut command = Server::command(&[], dir.path(), &[]);
    command.stdout(writer.try_clone().unwrap()).stderr(writer);
    let mut server = command.spawn().unwrap();
    let address = BufReader::new(&unread).lines().find_map(|line| {
        let line = line.unwrap();
        let address = line.strip_prefix("forebay is listening on http://")?;
        address.parse().ok()
    });
    let mut client = Client::connect_http1(address.unwrap()).unwrap();
    let dropped = |reply: Reply| sample(&reply.text(), "log_dropped_lines_total");
    while dropped(client.request("GET /metrics", &[], b"")) == 0 {
        client.send("GET /healthz HTTP/1.1\r\nHost: localhost\r\n\r\n".repeat(200));
        (0..200).for_each(|_| drop(client.reply().expect(200)));
    }
    kill_process(Pid::from_child(&server), Signal::TERM).unwrap();
    eventually("the server ended", || server.try_wait().unwrap().is_some());
    assert!(server.wait().unwrap().success());
}
