//! What the first hook sets when a resumable upload is created holds for all of its life.

use forebay_engine::form::Limits;
use forebay_engine::{Action, Checksum, Handler, Problem, Request, Server};
use forebay_tests::{Client, Reply, scratch};
use serde_json::json;

use crate::{Running, on_loopback};

const TUS: &str = "Tus-Resumable: 1.0.0";
const PNG: &[u8] = b"\x89PNG\r\n\x1a\n\0\0\0\rIHDR";

/// Sets what the query names.
struct ByQuery;

impl Handler for ByQuery {
    type State = ();

    async fn request(&self, request: &mut Request, _: &mut ()) -> Result<Action, Problem> {
        if let Some(size) = request.query("size") {
            request.set_limits(Limits::default().max_file_size(size.parse().unwrap()));
        }
        if let Some(kind) = request.query("type") {
            request.set_limits(Limits::default().allow_types([kind])?);
        }
        if request.query("private").is_some() {
            request.omit_field("pin");
            request.set_checksums([Checksum::Md5]);
        }
        Ok(match request.path().strip_prefix("/resumable/") {
            Some(id) => Action::resume(request.resumable_upload(id).await?),
            None => Action::create_resumable(None),
        })
    }
}

/// Creates an upload of no known length, restarts the server, and sends all of `body`.
fn upload(created_with: &str, sent_with: &str, body: &[u8]) -> (Reply, Reply) {
    let dir = scratch();
    let start = || {
        let builder = Server::builder(dir.path()).limits(Limits::default().max_file_size(100));
        on_loopback(builder).start(ByQuery).unwrap()
    };
    let server = start();
    let headers = [
        TUS,
        "Upload-Defer-Length: 1",
        "Upload-Metadata: pin MTIzNA==",
    ];
    let mut client = Client::connect(server.local_addr()).unwrap();
    let created = client.request(&format!("POST /?{created_with}"), &headers, b"");
    let url = created.expect(201).header("location").unwrap().to_owned();
    drop((client, server));

    let running = Running {
        server: start(),
        dir,
    };
    let headers = [
        TUS,
        "Content-Type: application/offset+octet-stream",
        "Upload-Offset: 0",
        &format!("Upload-Length: {}", body.len()),
    ];
    let sent = running
        .connect()
        .request(&format!("PATCH {url}?{sent_with}"), &headers, body);
    (
        sent,
        running.connect().request(&format!("GET {url}"), &[], b""),
    )
}

#[test]
fn limits_last_and_a_later_request_can_only_narrow_them() {
    for (created_with, sent_with, len, status) in [
        ("size=10", "", 10, 204),
        ("size=10", "", 11, 413),
        ("size=10", "size=1000", 11, 413),
        ("size=1000", "", 1000, 204),
        ("size=1000", "size=10", 11, 413),
        ("", "", 101, 413),
    ] {
        let (sent, _) = upload(created_with, sent_with, &vec![b'x'; len]);
        assert_eq!(sent.status, status, "{created_with} {sent_with} {len}");
    }
}

#[test]
fn a_type_filter_lasts() {
    for sent_with in ["", "size=1000"] {
        upload("type=image/*", sent_with, PNG).0.expect(204);
        let (sent, _) = upload("type=image/*", sent_with, b"#!/bin/sh\nexit\n");
        sent.problem(415, "type_not_allowed", &["image/*"]);
    }
}

#[test]
fn omitted_fields_and_checksums_last() {
    let receipt = upload("private", "", b"hello").1.json(200);
    assert_eq!(receipt["fields"], json!([]));
    assert_eq!(
        receipt["files"][0]["checksums"],
        json!({"md5": "5d41402abc4b2a76b9719d911017c592"})
    );
}

#[test]
fn a_get_is_never_an_upload() {
    let running = crate::start(ByQuery);
    let reply = running
        .connect()
        .request("GET /", &[TUS, "Upload-Length: 0"], b"");
    reply.problem(405, "method_not_allowed", &["GET"]);
    assert!(running.on_disk().is_empty());
}
