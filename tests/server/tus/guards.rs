//! Limits, filters, tickets and CORS apply to tus as to any upload.

use base64::Engine;
use forebay_tests::{MIB, Server, eventually, noise};
use serde_json::{Value, json};

use super::{BASE64, Upload, kept, named, send};
use crate::tickets::{SECRET, ticket};

const PNG: &[u8] = b"\x89PNG\r\n\x1a\n\0\0\0\rIHDR";
const PROGRAM: &[u8] = b"\x7fELF\x02\x01\x01\0\0\0\0\0\0\0\0\0";

fn bearer(claims: Value) -> String {
    format!("Authorization: Bearer {}", ticket(claims))
}

#[test]
fn limits_bound_the_whole_upload_and_its_metadata() {
    let server = Server::start(&["--max-request-size", "10", "--max-field-size", "4"]);
    send(&server, "POST /files/", &["Upload-Length: 11"], b"").problem(
        413,
        "request_too_large",
        &["--max-request-size"],
    );
    send(
        &server,
        "POST /files/",
        &["Upload-Length: 1", &named("12345")],
        b"",
    )
    .problem(413, "field_too_large", &["--max-field-size"]);
    let upload = Upload::from(send(
        &server,
        "POST /files/",
        &["Upload-Defer-Length: 1"],
        b"",
    ));
    upload.patch(&server, 0, b"123456").expect(204);
    upload.patch(&server, 6, b"12345").expect(413);
    upload
        .with("Upload-Length: 11")
        .patch(&server, 6, b"")
        .expect(413);
    assert_eq!(upload.offset(&server), 6);
    let server = Server::start(&["--max-request-size", "1000PB", "--max-file-size", "1000PB"]);
    send(
        &server,
        "POST /files/",
        &["Upload-Length: 900000000000000000"],
        b"",
    )
    .problem(507, "no_space", &[]);
}

#[test]
fn a_refused_type_never_looks_complete_however_its_bytes_are_split() {
    let server = Server::start(&["--allow-type", "image/*"]);
    for len in [PROGRAM.len(), 100 * MIB] {
        let upload = Upload::create(&server, len, &[&named("a.png")]);
        upload.patch(&server, 0, &PROGRAM[..2]).expect(204);
        let rest = [&PROGRAM[2..], &noise(1, (len - PROGRAM.len()).min(5000))].concat();
        upload
            .patch(&server, 2, &rest)
            .problem(415, "type_not_allowed", &["--allow-type"]);
        upload.head(&server).expect(404);
    }
    send(
        &server,
        "POST /files/",
        &["Upload-Length: 0", &named("a.exe")],
        b"",
    )
    .expect(415);
    assert_eq!((kept(&server, ""), server.journal().len()), (0, 0));
    let upload = Upload::create(&server, PNG.len(), &[&named("a.png")]);
    upload.patch(&server, 0, &PNG[..1]).expect(204);
    upload.patch(&server, 1, &PNG[1..]).expect(204);
}

#[test]
fn a_name_or_type_that_cannot_pass_is_refused_at_creation() {
    let server = Server::start(&["--allow-type", "image/png", "--allow-ext", "png"]);
    let create = |name: &str, label: &str| {
        let metadata = format!("{},filetype {}", named(name), BASE64.encode(label));
        send(
            &server,
            "POST /files/",
            &["Upload-Length: 16", &metadata],
            b"",
        )
    };
    create("a.exe", "image/png").problem(415, "type_not_allowed", &["a.exe", "--allow-ext"]);
    create("a.png", "video/mp4").problem(415, "type_not_allowed", &["video/mp4", "--allow-type"]);
    assert_eq!(kept(&server, ""), 0);
    for label in ["image/png", "", "undefined", "application/octet-stream"] {
        let upload = Upload::from(create("a.png", label));
        upload.patch(&server, 0, PNG).expect(204);
    }
    // A piece has neither yet.
    Upload::create(&server, 16, &["Upload-Concat: partial"]);
}

#[test]
fn every_request_needs_access_and_a_fresh_ticket_carries_on() {
    let server = Server::start(&["--ticket-secret", SECRET]);
    send(&server, "POST /files/", &["Upload-Length: 2"], b"").expect(401);
    let first = bearer(json!({"prefix": "ann", "meta": {"order": 1}}));
    let upload = Upload::create(&server, 2, &[&first]);
    upload.with(&first).patch(&server, 0, b"1").expect(204);
    for (other, status) in [
        ("Accept: */*".to_owned(), 401),
        (bearer(json!({"prefix": "ann", "exp": 1})), 401),
        (bearer(json!({"prefix": "an"})), 403),
        (bearer(json!({"prefix": "ann/sub"})), 403),
        (
            bearer(json!({"prefix": "ann", "rights": ["delete", "replace"]})),
            403,
        ),
    ] {
        let upload = upload.with(&other);
        upload.patch(&server, 1, b"x").expect(status);
        for method in ["HEAD", "GET", "DELETE"] {
            upload.send(&server, method, &[], b"").expect(status);
        }
    }
    upload
        .with(&bearer(json!({"prefix": "ann", "meta": {"order": 2}})))
        .patch(&server, 1, b"2")
        .expect(204);
    let reader = upload.with(&bearer(json!({"prefix": "ann", "rights": ["read"]})));
    let receipt = reader.receipt(&server);
    assert!(
        receipt["meta"] == json!({"order": 1})
            && receipt["files"][0]["path"]
                .as_str()
                .unwrap()
                .starts_with("ann/")
    );
    reader.send(&server, "DELETE", &[], b"").expect(403);
    let at_the_top = Upload::create(&server, 2, &[&bearer(json!({}))]);
    at_the_top.with(&first).head(&server).expect(403);
}

#[test]
fn an_upload_keeps_the_limits_of_the_ticket_that_created_it() {
    let server = Server::start(&["--ticket-secret", SECRET]);
    let (narrow, wide) = (
        bearer(json!({"max_size": 20, "types": ["image/*"]})),
        bearer(json!({})),
    );
    send(
        &server,
        "POST /files/",
        &["Upload-Length: 21", &narrow],
        b"",
    )
    .problem(413, "request_too_large", &["max_size"]);
    let upload = Upload::from(send(
        &server,
        "POST /files/",
        &["Upload-Defer-Length: 1", &narrow],
        b"",
    ))
    .with(&wide);
    upload.patch(&server, 0, PROGRAM).expect(204);
    upload
        .patch(&server, 16, b"12345")
        .problem(413, "request_too_large", &["max_size"]);
    upload
        .with("Upload-Length: 16")
        .patch(&server, 16, b"")
        .problem(415, "type_not_allowed", &[]);
}

#[test]
fn urls_are_public_secret_and_open_to_allowed_pages() {
    let server = Server::start(&[
        "--public-url",
        "https://up.example/box",
        "--anonymous=create",
        "--cors-origin",
        "https://app.example",
    ]);
    let created = send(
        &server,
        "POST /files/",
        &["Upload-Length: 1", "Origin: https://app.example"],
        b"",
    );
    assert!(
        created
            .header("access-control-expose-headers")
            .unwrap()
            .contains("Upload-Offset")
    );
    let url = Upload::from(created).url;
    let path = url.strip_prefix("https://up.example/box").unwrap();
    let (node, secret) = path
        .strip_prefix("/resumable/")
        .unwrap()
        .split_once('-')
        .unwrap();
    assert_eq!(
        (node, secret.len()),
        (
            std::fs::read_to_string(server.dir.join("state/node"))
                .unwrap()
                .trim(),
            32
        )
    );
    send(&server, &format!("HEAD {path}"), &[], b"").expect(200);
    eventually("the request was logged", || {
        server.output().contains("HEAD /resumable/")
    });
    assert!(!server.output().contains(secret));
}
