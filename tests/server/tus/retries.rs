//! Each failure that may pass has a status after which tus clients try again, and keep their upload.

use forebay_tests::{Client, Server, chunked, eventually, head};
use rustix::process::Signal;

use super::{BYTES, TUS, Upload, send};

#[test]
fn a_stalled_patch_is_a_503_and_its_bytes_are_kept() {
    let server = Server::start(&["--idle-timeout", "300ms"]);
    let upload = Upload::create(&server, 10, &[]);
    let start = format!("PATCH {}", upload.url);
    let patch = head(&start, &[TUS, BYTES, "Upload-Offset: 0"], Some(10));
    let mut stalled = server.send_in_time(Server::connect, &[&patch[..], b"12345"].concat());
    stalled.reply().problem(503, "idle_timeout", &[]);
    assert_eq!(upload.offset(&server), 5);
}

#[test]
fn a_head_that_stalls_is_told_apart_by_what_came_of_it() {
    let server = Server::start(&["--head-timeout", "200ms"]);
    for (start, status) in [
        ("PATCH /resumable/a HTTP/1.1\r\nHo", 503),
        ("POST /files/ HTTP/1.1\r\nTus-Resumable: 1.0.0\r\n", 503),
        (
            "HEAD /resumable/a HTTP/1.1\r\nTus-Resumable: 1.0.0\r\n",
            423,
        ),
        ("POST /files/ HTTP/1.1\r\nHo", 408),
    ] {
        let mut client = server.send_in_time(Server::connect_http1, start.as_bytes());
        client.reply().problem(status, "head_timeout", &[]);
    }
}

#[test]
fn a_full_server_does_not_make_a_client_start_again() {
    let server = Server::with_times("refusal_wait=1h", &["--max-connections", "1"]);
    let mut only = server.connect();
    let upload = Upload::from(only.request("POST /files/", &[TUS, "Upload-Length: 1"], b""));
    assert_eq!(
        upload.head(&server).expect(423).header("retry-after"),
        Some("1")
    );
    upload
        .send(&server, "POST", &["X-HTTP-Method-Override: HEAD"], b"")
        .problem(423, "too_many_connections", &[]);
    upload.patch(&server, 0, b"1").expect(503);
}

#[test]
fn a_stopping_server_still_tells_the_offset() {
    let mut server = Server::start(&[]);
    let [upload, other] = [(); 2].map(|()| Upload::create(&server, 2, &[]));
    upload.patch(&server, 0, b"1").expect(204);
    let mut early = server.connect_http1();
    early.request("GET /healthz", &[], b"").expect(200);
    let mut running = other.begin_patch(&server, 0, Some(2));
    server.signal(Signal::TERM);
    eventually("connections are refused", || {
        Client::connect(server.address).is_err()
    });
    let reply = early.request(&format!("HEAD {}", upload.url), &[TUS], b"");
    assert_eq!(reply.expect(200).header("upload-offset"), Some("1"));
    running.send("12").reply().expect(204);
    assert!(server.wait().success());
}

#[test]
fn an_empty_chunked_body_is_no_body() {
    let server = Server::start(&[]);
    let in_chunks = |start: &str, headers: &[&str], body: &[u8]| {
        let headers = [&[TUS, "Transfer-Encoding: chunked"], headers].concat();
        let mut client = server.connect();
        client
            .send(head(start, &headers, None))
            .send(chunked(body, &[100]))
            .reply()
    };
    let creation = [
        "Upload-Length: 2",
        "Content-Type: application/x-www-form-urlencoded",
    ];
    in_chunks("POST /files/", &creation, b"12").expect(415);
    let upload = Upload::from(in_chunks("POST /files/", &creation, b""));
    upload.patch(&server, 0, b"12").expect(204);
    let (start, at_the_end) = (format!("PATCH {}", upload.url), [BYTES, "Upload-Offset: 2"]);
    let reply = in_chunks(&start, &at_the_end, b"").expect(204);
    assert_eq!(reply.header("upload-offset"), Some("2"));
    in_chunks(&start, &at_the_end, b"3").problem(413, "length_exceeded", &[]);
    upload.assert_stored(&server, b"12");
    assert_eq!(server.journal().len(), 1);
}

#[test]
fn a_patch_at_the_wrong_offset_is_told_the_right_one() {
    let server = Server::start(&[]);
    let upload = Upload::from(send(
        &server,
        "POST /files/",
        &["Upload-Length: 3", BYTES],
        b"12",
    ));
    let reply = upload.patch(&server, 0, b"123");
    assert_eq!(reply.header("upload-offset"), Some("2"));
    reply.problem(409, "offset_mismatch", &[]);
}
