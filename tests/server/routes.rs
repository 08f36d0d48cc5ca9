//! The routes under /files/, their receipts, and the paths that they accept.

use std::os::unix::fs::symlink;

use forebay_tests::{FORM_TYPE, Form, MIB, Server, head, noise, scratch};
use serde_json::json;

#[test]
fn a_receipt_is_the_reply_and_the_journal_line() {
    let server = Server::start(&[]);
    let form = Form::new()
        .field("title", "Harbour at dawn")
        .typed_file("my clip.mp4", "video/mp4", b"12345")
        .field("title", "again")
        .end();
    let mut receipt = server
        .request("POST /files/in/box/", &[FORM_TYPE], &form)
        .json(201);
    let mut line = receipt.clone();
    // Only some file systems need it.
    receipt["files"][0].as_object_mut().unwrap().remove("inode");
    let (id, time) = (
        receipt["id"].as_str().unwrap(),
        receipt["received_at"].as_str().unwrap(),
    );
    let path = format!(
        "in/box/{}/{}{}/{id}-my clip.mp4",
        &time[..10],
        &time[11..13],
        &time[14..16]
    );
    let url = format!("/files/{}", path.replace(' ', "%20"));
    let node = std::fs::read_to_string(server.dir.join("state/node")).unwrap();
    assert_eq!((id.len(), time.len()), (26, 24));
    assert_eq!(
        receipt,
        json!({
            "event": "stored", "id": id, "node": node.trim(), "seq": 1, "received_at": time,
            "fields": [{"name": "title", "value": "Harbour at dawn"}, {"name": "title", "value": "again"}],
            "files": [{"field": "file", "filename": "my clip.mp4", "content_type": "video/mp4", "size": 5,
                       "path": path, "url": url, "checksums": {}}],
            "rejected": [], "url": url,
        })
    );
    assert_eq!(server.get(&url).expect(200).body, b"12345");
    line.as_object_mut().unwrap().remove("url");
    assert_eq!(server.journal(), [line]);
}

#[test]
fn a_raw_post_is_named_by_its_disposition_or_its_query() {
    let server = Server::start(&[]);
    for (target, header, name) in [
        (
            "/files/",
            "Content-Disposition: attachment; filename*=utf-8''%C3%A9.txt",
            "é.txt",
        ),
        (
            "/files?filename=a%26b+c.txt",
            "Content-Type: application/x-www-form-urlencoded",
            "a&b c.txt",
        ),
        ("/files/", "Accept: */*", ""),
    ] {
        let receipt = server
            .request(&format!("POST {target}"), &[header], b"a=1&b=%zz")
            .json(201);
        assert_eq!(
            (&receipt["files"][0]["filename"], &receipt["fields"]),
            (&json!(name), &json!([]))
        );
        assert_eq!(server.stored(&receipt["files"][0]), b"a=1&b=%zz");
    }
}

#[test]
fn put_creates_replaces_and_keeps_the_body_as_it_is() {
    let server = Server::start(&[]);
    let form = Form::new().field("a", "b").end();
    assert_eq!(
        server
            .put("a/b%20c.txt", b"first")
            .expect(201)
            .header("location"),
        Some("/files/a/b%20c.txt")
    );
    assert_eq!(
        server
            .request(
                "PUT /files/a/b%20c.txt",
                &["Content-Type: text/html"],
                &form
            )
            .json(200)["files"][0]["path"],
        "a/b c.txt"
    );
    assert_eq!(server.stored(&json!("a/b c.txt")), form);
    assert!(
        server
            .stored(&server.put("empty", b"").json(201)["files"][0])
            .is_empty()
    );
}

#[test]
fn a_put_that_cannot_be_placed_changes_nothing() {
    let server = Server::start(&[]);
    server.put("a/b", b"kept").expect(201);
    for body in [&b"new"[..], &noise(1, MIB)] {
        server
            .request("PUT /files/a/b", &["If-None-Match: *"], body)
            .problem(412, "precondition_failed", &["a/b"]);
        server
            .request("PUT /files/a/b", &["If-Match: \"x\""], body)
            .problem(412, "precondition_failed", &["If-Match"]);
        server
            .request("PUT /files/a/b", &["Content-Range: bytes 0-2/9"], body)
            .problem(400, "partial_upload", &["Content-Range"]);
        server
            .put("a", body)
            .problem(409, "path_conflict", &["folder"]);
        server
            .put("a/b/c/d", body)
            .problem(409, "path_conflict", &["folder"]);
        server
            .request("POST /files/a/b/", &[], body)
            .problem(409, "path_conflict", &["folder"]);
    }
    assert_eq!(
        (
            server.files(),
            server.staged().len(),
            server.journal().len()
        ),
        (vec!["a/b".to_owned()], 0, 1)
    );
    assert_eq!(server.stored(&json!("a/b")), b"kept");
}

#[test]
fn of_many_creates_of_one_path_at_once_exactly_one_wins() {
    let server = Server::start(&["--workers", "2"]);
    let mut clients: Vec<_> = (0..24).map(|_| server.connect()).collect();
    for client in &mut clients {
        client.send(head("PUT /files/a", &["If-None-Match: *"], Some(1)));
    }
    for (client, byte) in clients.iter_mut().zip(0_u8..) {
        client.send([byte]);
    }
    let statuses: Vec<_> = clients
        .iter_mut()
        .map(|client| client.reply().status)
        .collect();
    assert_eq!(statuses.iter().filter(|&&status| status == 412).count(), 23);
    assert_eq!(statuses[usize::from(server.stored(&json!("a"))[0])], 201);
}

#[test]
fn delete_removes_a_file_and_says_so_in_the_journal() {
    let server = Server::start(&[]);
    server.put("a/b", b"x").expect(201);
    server
        .request("DELETE /files/a", &[], b"")
        .problem(409, "path_conflict", &["folder"]);
    server.request("DELETE /files/a/b", &[], b"").expect(200);
    server
        .request("DELETE /files/a/b", &[], b"")
        .problem(404, "not_found", &["a/b"]);
    server.get("/files/a/b").problem(404, "not_found", &[]);
    let journal = server.journal();
    let keys: Vec<_> = journal[1].as_object().unwrap().keys().collect();
    assert_eq!(keys, ["event", "files", "id", "node", "received_at", "seq"]);
    assert_eq!(
        (
            &journal[1]["event"],
            &journal[1]["seq"],
            &journal[1]["files"]
        ),
        (&json!("deleted"), &json!(2), &json!([{"path": "a/b"}]))
    );
    assert_eq!((journal.len(), server.files().len()), (2, 0));
}

#[test]
fn downloads_honour_range_and_etag() {
    let (server, data) = (Server::start(&[]), noise(1, 20 * MIB + 5));
    server.put("a", &data).expect(201);
    let mut client = server.connect();
    let whole = client.request("GET /files/a", &[], b"").expect(200);
    assert!(whole.body == data);
    let etag = whole.header("etag").unwrap();
    let head = client.request("HEAD /files/a", &[], b"").expect(200);
    assert_eq!(
        (head.header("etag"), head.header("content-length")),
        (Some(etag), whole.header("content-length"))
    );
    let part = client
        .request(
            "GET /files/a",
            &["Range: bytes=5-9", &format!("If-Range: {etag}")],
            b"",
        )
        .expect(206);
    assert_eq!(
        (part.header("content-range"), &part.body[..]),
        (Some("bytes 5-9/20971525"), &data[5..10])
    );
    client
        .request("GET /files/a", &["Range: bytes=30000000-"], b"")
        .problem(416, "range_not_satisfiable", &[]);
    client
        .request(
            "GET /files/a",
            &[&format!("If-None-Match: \"x\", {etag}")],
            b"",
        )
        .expect(304);
    server.put("a", b"other bytes").expect(200);
    let stale = [
        &format!("If-None-Match: {etag}"),
        "Range: bytes=0-1",
        &format!("If-Range: {etag}"),
    ];
    assert_eq!(
        client.request("GET /files/a", &stale, b"").expect(200).body,
        b"other bytes"
    );
}

#[test]
fn a_browser_is_never_given_a_download_to_run() {
    let server = Server::start(&[]);
    for (name, served_as) in [
        ("a.html", "application/octet-stream"),
        ("a.svg", "application/octet-stream"),
        ("a.js", "application/octet-stream"),
        ("%22%3B%20x.MP4", "video/mp4"),
    ] {
        server
            .request(
                &format!("PUT /files/{name}"),
                &["Content-Type: text/html"],
                b"<script>alert(1)</script>",
            )
            .expect(201);
        let reply = server.get(&format!("/files/{name}")).expect(200);
        assert_eq!(reply.header("content-type"), Some(served_as));
        assert_eq!(
            reply.header("content-disposition").unwrap(),
            format!("attachment; filename*=UTF-8''{name}")
        );
        assert_eq!(reply.header("x-content-type-options"), Some("nosniff"));
        assert!(
            reply
                .header("content-security-policy")
                .unwrap()
                .contains("sandbox")
        );
    }
}

#[test]
fn no_spelling_of_a_path_leaves_the_files_folder() {
    let server = Server::start(&[]);
    let (long_name, long_path) = ("a".repeat(256), "a/".repeat(500) + "a");
    for path in [
        "../FORMAT",
        "a/../../FORMAT",
        "%2e%2e/FORMAT",
        ".%2E/x",
        "..%2fFORMAT",
        "a%2Fb",
        "a//../b",
        "./a",
        "a%00b",
        "a%0d%0ab",
        "%c0%ae%c0%ae/x",
        &long_name,
        &long_path,
    ] {
        for method in ["GET", "PUT", "POST", "DELETE"] {
            server
                .request(&format!("{method} /files/{path}"), &[], b"x")
                .problem(400, "invalid_path", &["path"]);
        }
    }
    server.assert_untouched();
    assert_eq!(
        server.put("%252e%252e/..%5Ca", b"x").json(201)["files"][0]["path"],
        "%2e%2e/..\\a"
    );
}

#[test]
fn symbolic_links_are_never_followed() {
    let (server, outside) = (Server::start(&[]), scratch());
    std::fs::write(outside.path().join("secret"), "secret").unwrap();
    symlink(outside.path(), server.dir.join("files/folder")).unwrap();
    symlink(outside.path().join("secret"), server.dir.join("files/link")).unwrap();
    for path in ["folder/secret", "link"] {
        server
            .get(&format!("/files/{path}"))
            .problem(404, "not_found", &[]);
        server
            .request(&format!("DELETE /files/{path}"), &[], b"")
            .problem(404, "not_found", &[]);
        server
            .put(path, b"x")
            .problem(409, "path_conflict", &["link"]);
    }
    server
        .request("POST /files/folder/", &[], b"x")
        .problem(409, "path_conflict", &["link"]);
    assert_eq!(forebay_tests::walk(outside.path()), ["secret"]);
    assert_eq!(
        std::fs::read(outside.path().join("secret")).unwrap(),
        b"secret"
    );
}

#[test]
fn other_urls_and_methods_are_problems() {
    let server = Server::start(&[]);
    let health = server.get("/healthz").json(200);
    assert_eq!(server.request("OPTIONS /", &[], b"").json(200), health);
    server
        .get("/filesystem")
        .problem(404, "not_found", &["/files/"]);
    server
        .put("folder/", b"x")
        .problem(400, "invalid_path", &["name"]);
    assert!(
        server
            .request("TRACE /files/a", &[], b"")
            .expect(405)
            .header("allow")
            .unwrap()
            .contains("PUT")
    );
}
