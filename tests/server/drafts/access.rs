//! Every request of an upload is held to the rights and limits of the first.

use forebay_tests::{Server, head};
use serde_json::json;

use super::{Upload, interop, kept};
use crate::application::{answer, last_call, start};
use crate::tickets::{SECRET, bearer, ticket};

/// An upload of five bytes that has broken off after two.
fn broken(server: &Server, start: &str, headers: &[&str]) -> Upload {
    let (upload, mut client) = Upload::begin(server, (5, true), start, headers, Some(5));
    client.send("12").break_off(503);
    upload
}

const REST: [&str; 2] = ["Upload-Offset: 2", "Upload-Complete: ?1"];

#[test]
fn each_request_needs_the_create_right_for_the_uploads_place() {
    let server = Server::start(&["--ticket-secret", SECRET]);
    let own = bearer(json!({"prefix": "ann", "meta": {"user": 1}}));
    server
        .request("POST /files/", &[&interop(5)], b"1")
        .expect(401);
    for start in ["POST /files/", "PUT /files/ann/a"] {
        let upload = Upload {
            version: 9,
            ..broken(&server, start, &[&own])
        };
        for method in ["HEAD", "GET", "PATCH", "DELETE"] {
            upload.send(&server, method, &[], b"").expect(401);
            for other in [
                json!({"prefix": "bob"}),
                json!({"prefix": "ann", "rights": ["read"]}),
            ] {
                upload
                    .send(&server, method, &[&bearer(other)], b"")
                    .expect(403);
            }
        }
        let (upload, fresh) = (
            Upload {
                version: 5,
                ..upload
            },
            bearer(json!({"prefix": "ann"})),
        );
        let receipt = upload
            .send(&server, "PATCH", &[REST[0], REST[1], &fresh], b"345")
            .json(201);
        assert_eq!(receipt["meta"], json!({"user": 1}));
        assert!(
            receipt["files"][0]["path"]
                .as_str()
                .unwrap()
                .starts_with("ann/")
        );
    }
}

#[test]
fn a_ticket_in_the_url_goes_on_with_its_limit() {
    let server = Server::start(&["--ticket-secret", SECRET]);
    let token = ticket(json!({"max_size": 5}));
    let start = format!("POST /files/?token={token}");
    let (upload, mut client) = Upload::begin(&server, (5, false), &start, &[], Some(2));
    client.send("12").reply().expect(201);
    assert!(upload.url.ends_with(&token));
    let roomy = bearer(json!({}));
    upload
        .send(&server, "PATCH", &[REST[0], REST[1], &roomy], b"3456")
        .problem(413, "request_too_large", &["ticket"]);
    upload.append(&server, 2, b"345", true).expect(201);
}

#[test]
fn a_resumed_put_replaces_only_what_its_first_request_could_have() {
    let server = Server::start(&["--ticket-secret", SECRET]);
    let (creator, replacer) = (
        bearer(json!({})),
        bearer(json!({"rights": ["create", "replace"]})),
    );
    let uploads = [
        broken(&server, "PUT /files/a", &[&creator]),
        broken(&server, "PUT /files/a", &[&replacer, "If-None-Match: *"]),
        broken(&server, "PUT /files/a", &[&replacer]),
    ];
    server
        .request("PUT /files/a", &[&creator], b"old")
        .expect(201);
    for (upload, (status, stored)) in
        uploads
            .iter()
            .zip([(403, "old"), (412, "old"), (200, "12345")])
    {
        upload
            .send(&server, "PATCH", &[REST[0], REST[1], &replacer], b"345")
            .expect(status);
        assert_eq!(server.stored(&"a".into()), stored.as_bytes());
    }
}

#[test]
fn a_client_that_could_not_resume_is_not_offered_to() {
    let server = Server::start(&["--ticket-secret", SECRET]);
    server
        .request("PUT /files/a", &[&bearer(json!({}))], b"old")
        .expect(201);
    let headers = [
        &*interop(6),
        "Upload-Complete: ?1",
        &bearer(json!({"rights": ["replace"]})),
    ];
    server.request("PUT /files/a", &headers, b"new").expect(200);
    assert_eq!(kept(&server), [""; 0]);
}

#[test]
fn the_application_approves_each_request_with_the_whole_files_size() {
    let (application, server) = start("--approve", &[]);
    let headers = [
        "Upload-Length: 5",
        "Content-Disposition: inline; filename=a.txt",
    ];
    let upload = Upload::create(&server, 6, &headers, b"12");
    let described =
        || ["method", "size", "filename"].map(|key| last_call(&application)[key].clone());
    assert_eq!(described(), [json!("POST"), json!(5), json!("a.txt")]);
    application.respond(|_| answer(402, "", "over quota"));
    assert_eq!(
        upload.append(&server, 2, b"345", true).expect(402).text(),
        "over quota"
    );
    assert_eq!(described(), [json!("PATCH"), json!(5), json!("a.txt")]);
    server.assert_untouched();
}

#[test]
fn the_application_answers_the_last_request() {
    let (application, server) = start("--reply-from", &["--cors-origin", "https://app.example"]);
    application.respond(|_| answer(303, "Location: /thanks\r\n", "stored"));
    let origin = "Origin: https://app.example";
    let mut whole = server.connect();
    whole
        .send(head("POST /files/", &[&interop(5), origin], Some(5)))
        .reply()
        .expect(104);
    let upload = broken(&server, "POST /files/", &[]);
    let resumed = upload.send(&server, "PATCH", &[REST[0], REST[1], origin], b"345");
    for reply in [whole.send("12345").reply(), resumed] {
        let headers =
            ["location", "upload-complete", "upload-offset"].map(|name| reply.header(name));
        assert_eq!(headers, [Some("/thanks"), Some("?1"), Some("5")]);
        assert!(
            reply
                .header("access-control-expose-headers")
                .unwrap()
                .contains("Upload-Complete")
        );
        assert_eq!(reply.expect(303).text(), "stored");
    }
}
