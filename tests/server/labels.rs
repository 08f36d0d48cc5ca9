//! A file remembers the name, type, encoding and checksums that it came with.

use std::io::Write;

use flate2::Compression;
use flate2::write::{GzEncoder, ZlibEncoder};
use forebay_tests::{Form, MIB, Reply, Server};
use serde_json::json;

use crate::tickets::{SECRET, bearer};

fn saved_as(reply: &Reply) -> &str {
    let disposition = reply.header("content-disposition").unwrap();
    disposition
        .strip_prefix("attachment; filename*=UTF-8''")
        .unwrap()
}

fn post_and_get(server: &Server, name: &str, content_type: &str) -> Reply {
    let form = Form::new().typed_file(name, content_type, b"x").end();
    server
        .get(server.post(&form).json(201)["url"].as_str().unwrap())
        .expect(200)
}

#[test]
fn a_download_has_the_name_that_was_sent() {
    for template in ["{date}/{id}-{name}", "{id}", "{name}"] {
        let server = Server::start(&["--name-template", template]);
        for (name, encoded) in [
            ("report.pdf", "report.pdf"),
            ("report.pdf", "report.pdf"),
            (".gitignore", ".gitignore"),
            ("a%0D%0Ab é;.txt", "a%0D%0Ab%20%C3%A9%3B.txt"),
        ] {
            assert_eq!(
                saved_as(&post_and_get(&server, name, "a/b")),
                encoded,
                "{template}"
            );
        }
    }
    let (server, own) = (Server::start(&[]), "01KCW3N8ZQ5T7V9X2B4D6F8H0J-a.pdf");
    server.put(own, b"x").expect(201);
    assert_eq!(saved_as(&server.get(&format!("/files/{own}"))), own);
}

#[test]
fn a_declared_type_is_served_only_if_no_browser_runs_it() {
    let server = Server::start(&["--name-template", "{id}"]);
    for (name, declared, served) in [
        ("blob", "Image/PNG; a=b", "image/png"),
        ("a.jpg", "application/octet-stream", "image/jpeg"),
        ("blob", "text/html", "application/octet-stream"),
        ("a.jpg", "image/svg+xml", "application/octet-stream"),
        ("blob", "image/png,text/html", "image/png"),
    ] {
        assert_eq!(
            post_and_get(&server, name, declared).header("content-type"),
            Some(served)
        );
    }
    server
        .request("PUT /files/a.jpg", &["Content-Type: video/mp4"], b"x")
        .expect(201);
    assert_eq!(
        server.get("/files/a.jpg").header("content-type"),
        Some("image/jpeg")
    );
}

#[test]
fn an_encoded_file_is_labelled_or_decoded() {
    // It inflates further than an upload may.
    let (server, text) = (Server::start(&[]), vec![b' '; 17 * MIB]);
    let mut gzip = GzEncoder::new(Vec::new(), Compression::default());
    let mut zlib = ZlibEncoder::new(Vec::new(), Compression::default());
    gzip.write_all(&text)
        .and_then(|()| zlib.write_all(&text))
        .unwrap();
    for (coding, bytes, can_decode) in [
        ("gzip", gzip.finish().unwrap(), true),
        ("deflate", zlib.finish().unwrap(), true),
        ("br", b"opaque".to_vec(), false),
    ] {
        let label = format!("Content-Encoding: {coding}");
        server
            .request("PUT /files/a.json", &[&label], &bytes)
            .expect(201);
        let get = |headers: &[&str]| server.request("GET /files/a.json", headers, b"");
        let encoded = get(&[&format!("Accept-Encoding: {coding}")]).expect(200);
        assert_eq!(encoded.header("content-encoding"), Some(coding));
        assert!(encoded.body == bytes);
        if can_decode {
            let identity = "Accept-Encoding: identity";
            let plain = get(&[identity, "Range: bytes=5-"]).expect(200);
            assert_eq!(plain.header("content-encoding"), None);
            assert!(plain.body == text);
            assert_ne!(plain.header("etag"), encoded.header("etag"));
            let known = format!("If-None-Match: {}", plain.header("etag").unwrap());
            get(&[identity, &known]).expect(304);
            get(&[identity, "If-Match: \"other\""]).expect(412);
            let read = known.replace("None-", "");
            server
                .request("PUT /files/a.json", &[&label, &read], &bytes)
                .expect(200);
        }
        // An archive has no encoding, whatever it begins with.
        server.put("a.json", &bytes).expect(200);
        assert_eq!(get(&[]).header("content-encoding"), None);
        server.request("DELETE /files/a.json", &[], b"").expect(200);
    }
}

#[test]
fn labels_are_listed_move_with_the_file_and_are_void_once_it_is_edited() {
    let server = Server::start(&["--checksum", "md5", "--name-template", "{id}"]);
    let form = Form::new().typed_file("a.png", "image/png", b"hello").end();
    let receipt = server.post(&form).json(201);
    let (files, path) = (server.dir.join("files"), &receipt["files"][0]["path"]);
    std::fs::rename(files.join(path.as_str().unwrap()), files.join("moved")).unwrap();

    let head = server.request("HEAD /files/moved", &[], b"").expect(200);
    assert_eq!(saved_as(&head), "a.png");
    assert_eq!(
        head.header("repr-digest"),
        Some("md5=:XUFAKrxLKna5cZ2REBfFkg==:")
    );
    let entry = &server.get("/files/").json(200)["entries"][0];
    assert_eq!(
        [&entry["filename"], &entry["content_type"]],
        ["a.png", "image/png"]
    );
    assert_eq!(
        entry["checksums"],
        json!({"md5": "5d41402abc4b2a76b9719d911017c592"})
    );

    // The clock is coarse, so the edit is repeated until it shows in the file's time.
    forebay_tests::eventually("the edit had its own time", || {
        std::fs::write(files.join("moved"), "HELLO").unwrap();
        server.get("/files/moved").header("etag") != head.header("etag")
    });
    let edited = server.get("/files/moved");
    assert_eq!(
        (saved_as(&edited), edited.header("repr-digest")),
        ("moved", None)
    );
}

#[test]
fn what_is_no_encoding_is_not_given_back() {
    let server = Server::start(&[]);
    for claim in ["UTF-8", "binary", "gzip"] {
        let label = format!("Content-Encoding: {claim}");
        server
            .request(&format!("PUT /files/{claim}"), &[&label], b"plain")
            .expect(201);
        assert_eq!(
            server
                .get(&format!("/files/{claim}"))
                .header("content-encoding"),
            None
        );
    }
}

#[test]
fn labels_do_not_get_round_a_filter_or_a_tickets_path() {
    let server = Server::start(&["--allow-ext", "txt,bat", "--ticket-secret", SECRET]);
    let auth = bearer(json!({"path": "a.txt"}));
    server
        .request(
            "PUT /files/a.txt",
            &[&auth, "Content-Encoding: deflate"],
            b"unseen",
        )
        .problem(415, "encoding_not_supported", &["type filter", "--inflate"]);
    server
        .request("POST /files/?filename=run.bat", &[&auth], b"text")
        .expect(201);
    let reader = bearer(json!({"rights": "read"}));
    assert_eq!(
        saved_as(&server.request("GET /files/a.txt", &[&reader], b"")),
        "a.txt"
    );
}
