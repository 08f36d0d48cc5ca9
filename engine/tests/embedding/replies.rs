//! Replies that a handler writes itself.

use std::io::{self, Read, Write};

use bytes::Bytes;
use forebay_engine::{Action, Handler, Problem, Reply, Request};
use forebay_tests::{Client, MIB, head, noise};
use futures_util::stream;

use crate::start;

struct Replies;

impl Handler for Replies {
    type State = ();

    async fn request(&self, request: &mut Request, (): &mut ()) -> Result<Action, Problem> {
        let pieces = || {
            ["one ", "", "two"]
                .map(|text| Ok(Bytes::from(text)))
                .into_iter()
        };
        let reply = Reply::new(202)
            .header("X-Echo", request.query("echo").unwrap_or_default())
            .header("Content-Length", "999");
        Ok(Action::reply(match request.path() {
            "/file" => {
                let mut file = tempfile::tempfile()?;
                file.write_all(&noise(1, 5 * MIB))?;
                reply.file(file)
            }
            "/stream" => reply.stream(
                stream::iter(pieces()),
                request.query("len").map(|len| len.parse()).transpose()?,
            ),
            "/broken" => reply.stream(
                stream::iter(pieces().chain([Err(io::Error::other("broken"))])),
                None,
            ),
            "/status" => Reply::new(42),
            _ => reply.text("text"),
        }))
    }
}

#[test]
fn bytes_files_and_streams_share_one_connection() {
    let running = start(Replies);
    let mut client = running.connect();
    let reply = client.request("GET /?echo=a+b", &[], b"").expect(202);
    assert_eq!(
        (reply.header("x-echo"), &reply.body[..]),
        (Some("a b"), &b"text"[..])
    );
    assert!(client.request("GET /file", &[], b"").body == noise(1, 5 * MIB));
    client.request("HEAD /stream", &[], b"").expect(202);
    assert_eq!(client.request("GET /stream", &[], b"").body, b"one two");
    assert_eq!(
        client.request("GET /stream?len=7", &[], b"").body,
        b"one two"
    );
    let mut text = String::new();
    Client::connect_http1(running.server.local_addr())
        .unwrap()
        .send("GET /stream HTTP/1.0\r\nConnection: keep-alive\r\n\r\n")
        .stream()
        .read_to_string(&mut text)
        .unwrap();
    assert!(text.ends_with("Connection: close\r\n\r\none two"), "{text}");
}

#[test]
fn a_header_may_hold_any_printable_text() {
    let running = start(Replies);
    let reply = running
        .connect()
        .request("GET /?echo=tv%C3%A5%09%F0%9F%8E%AC", &[], b"")
        .expect(202);
    assert_eq!(reply.header("x-echo"), Some("två\t🎬"));
}

#[test]
fn a_stream_that_fails_or_has_another_length_never_looks_whole() {
    let running = start(Replies);
    for target in ["/broken", "/stream?len=6", "/stream?len=8"] {
        assert!(
            running
                .connect()
                .send(head(&format!("GET {target}"), &[], None))
                .try_reply(true)
                .is_err(),
            "{target}"
        );
    }
}

#[test]
fn a_reply_that_is_not_valid_becomes_a_500() {
    let running = start(Replies);
    let reply = running
        .connect()
        .request("GET /?echo=a%0D%0ASet-Cookie:+b", &[], b"")
        .expect(500);
    assert_eq!(reply.header("set-cookie"), None);
    running
        .connect()
        .request("GET /status", &[], b"")
        .expect(500);
}
