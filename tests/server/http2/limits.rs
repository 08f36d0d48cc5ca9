//! Streams count as connections, and windows as memory.

use forebay_tests::{MIB, Server, eventually, noise};

use super::{begin, connect};

#[test]
fn each_stream_counts_against_the_limits_on_connections() {
    for (flag, status, code) in [
        ("--max-connections", 503, "too_many_connections"),
        (
            "--max-connections-per-client",
            429,
            "too_many_client_connections",
        ),
    ] {
        let server = Server::with_times("refusal_wait=1h,http2_linger=1h", &[flag, "3"]);
        let client = connect(&server);
        let mut streams = ["a", "b", "c"].map(|name| begin(&client, name, 1));
        client
            .request("PUT /files/d", &[], b"x")
            .problem(status, code, &[flag]);
        connect(&server)
            .request("PUT /files/d", &[], b"x")
            .problem(status, code, &[flag]);
        for stream in &mut streams {
            stream.send(b"x").end();
            stream.reply().expect(201);
        }
        eventually("there was room", || {
            client.request("GET /healthz", &[], b"").status == 200
        });
        assert_eq!(server.files(), ["a", "b", "c"]);
    }
}

#[test]
fn a_refused_stream_whose_body_is_still_awaited_does_not_count() {
    let flags = ["--max-connections", "3", "--anonymous", "read"];
    let server = Server::with_times("drain_time=1h", &flags);
    let client = connect(&server);
    let _refused = ["a", "b", "c", "d", "e"].map(|name| {
        let mut stream = client.open(&format!("PUT /files/{name}"), &["Content-Length: 1"]);
        stream.reply().expect(403);
        stream
    });
    server.get("/healthz").expect(200);
}

#[test]
fn windows_stay_within_the_budget_and_every_upload_gets_through() {
    let server = Server::start(&["--memory-limit", "128MiB"]);
    let (data, budget) = (noise(1, 3 * MIB), server.metric("socket_budget_bytes"));
    let clients = Vec::from_iter((0..12).map(|_| connect(&server)));
    let mut streams = Vec::from_iter(
        (0..120).map(|number| begin(&clients[number % 12], &number.to_string(), data.len())),
    );
    let used = server.metric("socket_budget_used_bytes");
    assert!(used > 0 && used <= budget, "{used} of {budget}");
    streams
        .iter_mut()
        .for_each(|stream| stream.queue(&data).end());
    for stream in &mut streams {
        assert!(server.stored(&stream.reply().json(201)["files"][0]) == data);
    }
    drop((streams, clients));
    eventually("the budget was given back", || {
        server.metric("socket_budget_used_bytes") == 0
    });
}

#[test]
fn a_large_head_is_refused_and_the_connection_goes_on() {
    let server = Server::start(&[]);
    let client = connect(&server);
    let large = format!("X-Padding: {}", "a".repeat(70_000));
    client
        .request("GET /healthz", &[&large], b"")
        .problem(431, "head_too_large", &[]);
    client.request("GET /healthz", &[], b"").expect(200);
}
