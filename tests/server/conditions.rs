//! RFC 9110's conditions, on downloads and on changes.

use std::time::{Duration, SystemTime};

use forebay_tests::{FORM_TYPE, Form, Reply, Server, head};
use serde_json::json;

use crate::tickets::{SECRET, bearer};
use crate::tus::{Upload, send};

const LONG_AGO: &str = "Sat, 01 Jan 2000 00:00:00 GMT";

fn if_match(reply: &Reply) -> String {
    format!("If-Match: {}", reply.header("etag").unwrap())
}

/// Stores `a` with a date that no later version can share, and gives that date.
fn put_dated(server: &Server) -> String {
    server.put("a", b"first").expect(201);
    let time = SystemTime::now() - Duration::from_secs(3600);
    let file = std::fs::File::open(server.dir.join("files/a")).unwrap();
    file.set_modified(time).unwrap();
    httpdate::fmt_http_date(time)
}

#[test]
fn an_uploads_reply_has_the_etag_of_its_download() {
    let server = Server::start(&[]);
    let form = Form::new().file("a", b"x").end();
    server.put("a", b"replaced").expect(201);
    for reply in [
        server.put("b", b"1"),
        server.put("a", b"2"),
        server.post(&form),
    ] {
        let etag = reply.header("etag").unwrap().to_owned();
        let receipt: serde_json::Value = serde_json::from_slice(&reply.body).unwrap();
        let download = server.get(receipt["url"].as_str().unwrap());
        assert_eq!(download.header("etag"), Some(&*etag));
    }
}

#[test]
fn no_two_versions_have_one_etag() {
    let server = Server::start(&["--sync", "off"]);
    let (mut client, mut seen) = (server.connect(), std::collections::HashSet::new());
    for _ in 0..200 {
        assert!(seen.insert(if_match(&client.request("PUT /files/a", &[], b"x"))));
    }
}

#[test]
fn a_change_spares_a_version_that_it_does_not_name() {
    let server = Server::start(&[]);
    let old = if_match(&server.put("a", b"old"));
    let current = if_match(&server.request("PUT /files/a", &[&old], b"new").expect(200));
    let tag = current.strip_prefix("If-Match: ").unwrap();
    for method in ["PUT", "POST", "DELETE"] {
        for (condition, name) in [
            (old.clone(), "If-Match"),
            (format!("If-Match: W/{tag}"), "If-Match"),
            (
                format!("If-None-Match: \"other\", W/{tag}"),
                "If-None-Match",
            ),
            ("If-None-Match: *".into(), "If-None-Match"),
            (
                format!("If-Unmodified-Since: {LONG_AGO}"),
                "If-Unmodified-Since",
            ),
        ] {
            server
                .request(
                    &format!("{method} /files/a"),
                    &[&condition],
                    if method == "DELETE" { b"" } else { b"x" },
                )
                .problem(412, "precondition_failed", &[name]);
        }
    }
    assert_eq!(server.stored(&json!("a")), b"new");
    // If-Match outranks the date.
    let both = [
        &*format!("If-Match: \"other\", {tag}"),
        &format!("If-Unmodified-Since: {LONG_AGO}"),
    ];
    server.request("DELETE /files/a", &both, b"").expect(200);
    server
        .request("DELETE /files/a", &[&current], b"")
        .expect(404);
    server
        .request("PUT /files/a", &["If-Match: *"], b"x")
        .expect(412);
    server.request("PUT /files/a", &[both[1]], b"x").expect(201);
    for holds in [
        "If-Match: *",
        "If-None-Match: \"other\"",
        "If-Unmodified-Since: no date",
    ] {
        server.request("PUT /files/a", &[holds], b"y").expect(200);
    }
}

#[test]
fn of_changes_to_one_version_exactly_one_wins() {
    let server = Server::start(&["--workers", "2"]);
    let version = if_match(&server.put("a", b"first"));
    // Each has passed the look that comes before its body.
    let mut clients = [(); 12].map(|()| server.connect());
    for client in &mut clients {
        let headers = [&*version, "Expect: 100-continue"];
        client
            .send(head("PUT /files/a", &headers, Some(1)))
            .reply()
            .expect(100);
    }
    for (number, client) in clients.iter_mut().enumerate() {
        client.send([number as u8]);
    }
    let statuses = clients.map(|mut client| client.reply().status);
    let winner = statuses.iter().position(|&status| status == 200).unwrap();
    assert_eq!(statuses.iter().filter(|&&status| status == 412).count(), 11);
    assert_eq!(server.stored(&json!("a")), [winner as u8]);

    let stale = head("PUT /files/a", &[&version, "Expect: 100-continue"], Some(1));
    server.connect().send(stale).reply().expect(412);
}

#[test]
fn a_condition_holds_for_a_form_and_for_the_life_of_a_resumable_upload() {
    let server = Server::start(&["--ticket-secret", SECRET]);
    let auth = bearer(json!({"path": "a", "rights": "create,replace"}));
    let put = || if_match(&server.request("PUT /files/a", &[&auth], b"put"));
    let create = |version: &str| {
        let headers = [&*auth, version, "Upload-Length: 3"];
        Upload::from(send(&server, "POST /files/", &headers, b"")).with(&auth)
    };
    let old = put();
    let outdated = create(&old);
    let upload = create(&put());
    let form = Form::new().file("b", b"form").end();
    server
        .request("POST /files/", &[&auth, &old, FORM_TYPE], &form)
        .expect(412);
    outdated
        .patch(&server, 0, b"bad")
        .problem(412, "precondition_failed", &[]);
    upload.patch(&server, 0, b"tus").expect(204);
    assert_eq!(server.stored(&json!("a")), b"tus");
}

#[test]
fn a_resumed_download_never_joins_two_versions() {
    let server = Server::start(&[]);
    let date = put_dated(&server);
    let resume = |condition: &str, date: &str| {
        server.request(
            "GET /files/a",
            &["Range: bytes=2-", &format!("{condition}: {date}")],
            b"",
        )
    };
    for condition in ["If-Unmodified-Since", "If-Range"] {
        assert_eq!(resume(condition, &date).expect(206).body, b"rst");
    }
    server.put("a", b"second").expect(200);
    resume("If-Unmodified-Since", &date).problem(412, "precondition_failed", &[]);
    assert_eq!(resume("If-Range", &date).expect(200).body, b"second");
}

#[test]
fn a_date_that_two_versions_may_share_does_not_resume_a_download() {
    let server = Server::with_times("changes_soon=1h", &[]);
    server.put("a", b"first").expect(201);
    server.put("a", b"second").expect(200);
    let date = server
        .get("/files/a")
        .header("last-modified")
        .unwrap()
        .to_owned();
    let since = format!("If-Unmodified-Since: {date}");
    server.request("GET /files/a", &[&since], b"").expect(200);
    server
        .request("GET /files/a", &[&since, "Range: bytes=2-"], b"")
        .expect(412);
}

#[test]
fn the_end_of_an_empty_file_is_all_of_it() {
    let server = Server::start(&[]);
    server.put("a", b"").expect(201);
    let get = |range| server.request("GET /files/a", &[range], b"");
    assert_eq!(get("Range: bytes=-5").expect(200).body, b"");
    get("Range: bytes=0-").expect(416);
    get("Range: bytes=-0").expect(416);
}

#[test]
fn a_condition_tells_nothing_to_a_client_that_may_only_create() {
    let server = Server::start(&["--anonymous", "create"]);
    let date = put_dated(&server);
    for date in [LONG_AGO, &date] {
        let since = format!("If-Unmodified-Since: {date}");
        server.request("PUT /files/a", &[&since], b"x").expect(403);
    }
}
