//! An upload's URL: the credential that it carries on, and what a browser finds there.

use forebay_tests::{Server, walk};
use serde_json::json;

use super::{Upload, named, send};
use crate::tickets::{SECRET, ticket};

fn create_with(server: &Server, query: &str, headers: &[&str]) -> Upload {
    let headers = [&["Upload-Length: 4"], headers].concat();
    Upload::from(send(server, &format!("POST /files/{query}"), &headers, b""))
}

fn with_suffix(upload: &Upload, suffix: &str) -> Upload {
    Upload {
        url: format!("{}{suffix}", upload.url),
        ..upload.clone()
    }
}

#[test]
fn a_token_in_the_endpoint_is_carried_on_and_may_be_added_again() {
    let (server, query) = (
        Server::start(&["--token", "a+b&c=d"]),
        "token=a%2Bb%26c%3Dd",
    );
    let upload = create_with(&server, &format!("?other=1&{query}"), &[]);
    assert_eq!(upload.url.split_once('?').unwrap().1, query);
    for (offset, suffix) in ["", &format!("?{query}"), &format!("&{query}")]
        .iter()
        .enumerate()
    {
        with_suffix(&upload, suffix)
            .patch(&server, offset, b"x")
            .expect(204);
    }
    let by_header = create_with(&server, "", &["Authorization: Bearer a+b&c=d"]);
    assert!(!by_header.url.contains('?'));
    assert!(!server.output().contains("a%2Bb"));
}

#[test]
fn a_fresh_ticket_outranks_the_one_in_the_url() {
    let server = Server::start(&["--ticket-secret", SECRET]);
    let (fresh, stale) = (ticket(json!({})), ticket(json!({"exp": 1})));
    let mut upload = create_with(&server, &format!("?token={fresh}"), &[]);
    upload.url = upload.url.replace(&fresh, &stale);
    upload.head(&server).expect(401);
    for upload in [
        with_suffix(&upload, &format!("?token={fresh}")),
        with_suffix(&upload, &format!("&token={fresh}")),
        upload.with(&format!("Authorization: Bearer {fresh}")),
    ] {
        upload.head(&server).expect(200);
    }
}

#[test]
fn the_credential_in_a_pieces_url_is_not_stored() {
    let (server, query) = (Server::start(&["--token", "the-token"]), "?token=the-token");
    let piece = create_with(&server, query, &["Upload-Concat: partial"]);
    piece.patch(&server, 0, b"1234").expect(204);
    let concat = format!("Upload-Concat: final;{}", piece.url);
    let whole = Upload::from(send(
        &server,
        &format!("POST /files/{query}"),
        &[&concat],
        b"",
    ));
    whole.assert_stored(&server, b"1234");
    for name in walk(&server.dir) {
        let bytes = std::fs::read(server.dir.join(&name)).unwrap_or_default();
        assert!(
            !String::from_utf8_lossy(&bytes).contains("the-token"),
            "{name}"
        );
    }
}

#[test]
fn a_browser_is_sent_on_to_the_file_and_a_program_gets_the_receipt() {
    let server = Server::start(&["--token", "t", "--name-template", "{name}"]);
    let upload = create_with(&server, "?token=t", &[&named("é 1.png")]);
    let get = |headers: &[&str]| server.request(&format!("GET {}", upload.url), headers, b"");
    get(&["Sec-Fetch-Dest: image"]).expect(409);
    upload.patch(&server, 0, b"1234").expect(204);
    for headers in [
        &["Sec-Fetch-Dest: document", "Sec-Fetch-Mode: navigate"][..],
        &["Sec-Fetch-Dest: empty", "Sec-Fetch-Mode: navigate"],
        &["Sec-Fetch-Dest: video", "Accept: */*"],
        &["Accept: text/html,application/xhtml+xml,application/xml;q=0.9,*/*;q=0.8"],
        &["Accept: image/avif,image/webp,image/*,*/*;q=0.8"],
        &["Accept: */*", "Range: bytes=0-"],
    ] {
        let reply = get(headers).expect(303);
        let location = reply.header("location").unwrap();
        assert_eq!(location, "/files/%C3%A9%201.png?token=t");
        assert_eq!(server.get(location).expect(200).body, b"1234");
    }
    for headers in [
        &[][..],
        &["Accept: */*"],
        &["Accept: text/html, image/gif, image/jpeg, *; q=.2, */*; q=.2"],
        &[
            "Sec-Fetch-Dest: empty",
            "Sec-Fetch-Mode: cors",
            "Accept: image/*",
        ],
    ] {
        assert_eq!(get(headers).json(200)["files"][0]["size"], 4);
    }
}
