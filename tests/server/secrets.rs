//! Passwords and CSRF tokens in fields reach neither replies nor the disk, and metadata keeps its bytes.

use std::fs;
use std::os::unix::fs::PermissionsExt;

use base64::Engine;
use base64::prelude::BASE64_STANDARD;
use forebay_tests::{Form, Server, scratch, walk};
use serde_json::{Value, json};

use crate::tus::{Upload, send};

const SECRET: &str = "hunter2hunter2hunter2";

#[track_caller]
fn assert_not_on_disk(server: &Server) {
    for path in walk(&server.dir) {
        // The checkpoint's draft may come and go.
        let text = fs::read_to_string(server.dir.join(&path)).unwrap_or_default();
        assert!(
            !text.contains(SECRET) && !text.contains(&BASE64_STANDARD.encode(SECRET)),
            "{path}"
        );
    }
}

/// The `fields` of a tus upload with this metadata.
fn tus_fields(server: &Server, metadata: &[(&str, &[u8])]) -> Value {
    let pairs = metadata
        .iter()
        .map(|(key, value)| format!("{key} {}", BASE64_STANDARD.encode(value)));
    let header = format!("Upload-Metadata: {}", pairs.collect::<Vec<_>>().join(","));
    let upload = Upload::from(send(
        server,
        "POST /files/",
        &["Upload-Length: 1", &header],
        b"",
    ));
    upload.patch(server, 0, b"x").expect(204);
    server.journal().pop().unwrap()["fields"].take()
}

#[test]
fn a_secret_field_has_no_value() {
    let server = Server::start(&["--max-file-size", "10"]);
    for name in [
        "password",
        "user[newPassword]",
        "client_secret",
        "csrfmiddlewaretoken",
        "authenticity_token",
        "_token",
        "_csrf",
        "__RequestVerificationToken",
    ] {
        let form = || Form::new().field(name, SECRET).field("title", "kept");
        let fields = json!([{"name": name, "value": "", "withheld": true}, {"name": "title", "value": "kept"}]);
        assert_eq!(
            server.post(&form().file("a", b"x").end()).json(201)["fields"],
            fields
        );
        assert_eq!(
            server.post(&form().file("a", &[0; 11]).end()).json(413)["fields"],
            fields
        );
        assert_eq!(
            tus_fields(&server, &[(name, SECRET.as_bytes()), ("title", b"kept")]),
            fields
        );
    }
    assert_not_on_disk(&server);
}

#[test]
fn the_flag_replaces_the_default() {
    let form = Form::new().field("PIN", "1").field("password", "2").end();
    for (words, values) in [("pin, iban", ["", "2"]), ("", ["1", "2"])] {
        let fields = Server::start(&["--secret-fields", words])
            .post(&form)
            .json(201)["fields"]
            .take();
        assert_eq!([&fields[0]["value"], &fields[1]["value"]], values);
    }
}

#[test]
fn metadata_that_is_no_text_is_kept_in_base64() {
    let metadata: [(_, &[u8]); 4] = [
        ("thumb", b"\xff\xfe\x00\x81"),
        ("nonce", b"\x00\x01"),
        ("note", "é\n".as_bytes()),
        ("filename", b"caf\xe9.txt"),
    ];
    let expected = json!([
        {"name": "thumb", "value": "//4AgQ==", "encoding": "base64"},
        {"name": "nonce", "value": "AAE=", "encoding": "base64"},
        {"name": "note", "value": "é\n"},
        {"name": "filename", "value": "café.txt"},
    ]);
    assert_eq!(tus_fields(&Server::start(&[]), &metadata), expected);
}

#[test]
fn the_journal_and_the_state_are_closed_to_others_unless_a_group_is_let_in() {
    let dir = scratch();
    let folders = ["journal", "state"].map(|name| dir.path().join(name));
    for (before, after) in [(None, 0o700), (Some(0o755), 0o700), (Some(0o750), 0o750)] {
        for (folder, mode) in folders.iter().filter_map(|folder| Some((folder, before?))) {
            fs::set_permissions(folder, fs::Permissions::from_mode(mode)).unwrap();
        }
        let _server = Server::start_in(dir.path(), &[]);
        for folder in &folders {
            assert_eq!(
                fs::metadata(folder).unwrap().permissions().mode() & 0o777,
                after
            );
        }
    }
}
