//! What encoders send by their own defaults: POST to a file's URL, passwords, and doubled slashes.

use base64::Engine;
use base64::prelude::BASE64_STANDARD;
use forebay_tests::{FORM_TYPE, Form, Reply, Server, chunked, eventually, head, noise};
use serde_json::json;

use crate::tickets::{SECRET, ticket};

fn basic(user: &str, password: &str) -> String {
    let pair = BASE64_STANDARD.encode(format!("{user}:{password}"));
    format!("Authorization: Basic {pair}")
}

fn asks_for_basic(reply: &Reply) -> bool {
    let mut headers = reply.headers.iter();
    headers.any(|(name, value)| {
        name.eq_ignore_ascii_case("www-authenticate") && value.starts_with("Basic ")
    })
}

#[test]
fn a_raw_post_to_a_files_url_is_a_put() {
    let server = Server::start(&[]);
    for name in ["s.mpd", "s.m3u8", "1.m4s", "1.TS", "report.pdf", "README"] {
        let target = format!("POST /files/live/{name}");
        server.request(&target, &[], b"first").expect(201);
        let receipt = server.request(&target, &[], b"second").json(200);
        assert_eq!(receipt["files"][0]["path"], format!("live/{name}"));
        assert_eq!(server.stored(&receipt["files"][0]), b"second");
    }
    server
        .request("POST /files/live/1.m4s", &["If-None-Match: *"], b"third")
        .problem(412, "precondition_failed", &[]);
}

#[test]
fn any_other_post_goes_to_a_folder() {
    let (server, form) = (Server::start(&[]), Form::new().file("a", b"x").end());
    let tus = ["Tus-Resumable: 1.0.0", "Upload-Length: 0"];
    for (target, headers, body) in [
        ("a.mp4", &[FORM_TYPE][..], &form[..]),
        ("b.mp4?filename=x", &[], b"x"),
        (
            "c.mp4",
            &["Content-Disposition: attachment; filename=x"],
            b"x",
        ),
        ("d.mp4/", &[], b"x"),
        ("f.mp4", &tus, b""),
    ] {
        let start = format!("POST /files/{target}");
        server.request(&start, headers, body).expect(201);
        let folder = target.split(['?', '/']).next().unwrap();
        assert!(server.dir.join("files").join(folder).is_dir(), "{target}");
    }
}

#[test]
fn a_post_to_a_file_needs_the_rights_of_a_put() {
    let server = Server::start(&["--anonymous", "create"]);
    server
        .request("POST /files/s.mpd", &[], b"first")
        .expect(201);
    server
        .request("POST /files/s.mpd", &[], b"second")
        .problem(403, "missing_right", &["replace"]);
    assert_eq!(server.stored(&json!("s.mpd")), b"first");
}

#[test]
fn another_sites_page_cannot_replace_a_file_by_post() {
    let server = Server::start(&["--anonymous", "create,replace"]);
    server.put("a.jpg", b"first").expect(201);
    server
        .request(
            "POST /files/a.jpg",
            &["Origin: https://evil.example"],
            b"second",
        )
        .problem(403, "foreign_origin", &[]);
    assert_eq!(server.stored(&json!("a.jpg")), b"first");
}

#[test]
fn slashes_are_merged_before_access_is_checked() {
    let server = Server::start(&["--ticket-secret", SECRET]);
    let auth = basic(
        "",
        &ticket(json!({"prefix": "live/a", "rights": "create,read,delete"})),
    );
    let send = |start: &str| server.request(start, &[&auth], b"");
    send("PUT /files/live//a///1.ts").expect(201);
    send("POST //files//live/a/2.ts").expect(201);
    assert_eq!(server.files(), ["live/a/1.ts", "live/a/2.ts"]);
    send("GET /files/live/a//1.ts").expect(200);
    send("DELETE /files//live/a/1.ts").expect(200);
    send("PUT /files/live//b/1.ts").problem(403, "outside_prefix", &[]);
    send("PUT /files/live/a//../1.ts").problem(400, "invalid_path", &[]);
    send("PUT /files/live/a/%2F1.ts").problem(400, "invalid_path", &[]);
    send("PUT /filesystem/1.ts").expect(404);
}

#[test]
fn the_password_is_the_token_or_a_ticket() {
    let server = Server::start(&["--token", "to:ken", "--ticket-secret", SECRET]);
    let put = |auth: &str| server.request("PUT /files/a/1.ts", &[auth], b"x");
    put(&basic("anyone", &ticket(json!({"prefix": "a"})))).expect(201);
    put(&basic("", "to:ken")).expect(200);
    put(&basic("u", &ticket(json!({"prefix": "b"})))).problem(403, "outside_prefix", &[]);
    put(&basic("u", &ticket(json!({"exp": 1_000_000_000})))).problem(401, "ticket_expired", &[]);
    put(&basic("to:ken", "wrong")).problem(401, "invalid_credential", &["password"]);
    put("Authorization: Basic !").problem(401, "credential_required", &[]);
    eventually("the log told the two apart", || {
        server.output().matches("the password is neither").count() == 1
    });
    assert!(!server.output().contains("to:ken"));
}

#[test]
fn a_proxys_password_does_not_get_in_the_way() {
    let server = Server::start(&["--token", "t", "--anonymous", "create"]);
    let proxys = basic("staff", "the proxy's");
    server
        .request("PUT /files/anonymous/a", &[&proxys], b"x")
        .expect(201);
    server
        .request("GET /files/anonymous/a?token=t", &[&proxys], b"")
        .expect(200);
    server
        .request("GET /files/anonymous/a", &[&proxys], b"")
        .expect(401);
}

#[test]
fn browsers_are_never_asked_for_a_password_and_other_sites_cannot_use_one() {
    let server = Server::start(&["--token", "t", "--cors-origin", "*,https://app.example"]);
    let refusal = |header| server.request("GET /files/a", &[header], b"").expect(401);
    let encoders = refusal("User-Agent: Lavf/59.27.100");
    assert!(asks_for_basic(&encoders));
    assert!(
        encoders
            .header("www-authenticate")
            .unwrap()
            .starts_with("Bearer ")
    );
    for browsers in [
        "User-Agent: Mozilla/5.0",
        "Sec-Fetch-Mode: navigate",
        "Origin: null",
    ] {
        assert!(!asks_for_basic(&refusal(browsers)), "{browsers}");
    }

    let post = |origin: &str| {
        let headers = [&*basic("u", "t"), &format!("Origin: {origin}")];
        server.request("POST /files/", &headers, b"x")
    };
    post("https://evil.example").problem(403, "foreign_origin", &[]);
    post("null").problem(403, "foreign_origin", &[]);
    server.assert_untouched();
    post("https://app.example").expect(201);
    post("http://localhost").expect(201);
}

#[test]
fn requests_that_have_arrived_are_stored_though_their_client_has_reset_the_connection() {
    let server = Server::start(&[]);
    let mut client = server.connect_http1();
    // With a reply unread, closing resets.
    client.send(head("GET /healthz", &[], None));
    client.stream().peek(&mut [0]).unwrap();
    server.pause();
    let segments: Vec<_> = (0..5).map(|seed| noise(seed, 10_000)).collect();
    for (number, segment) in segments.iter().enumerate() {
        let start = format!("PUT /files/{number}.ts");
        client
            .send(head(&start, &["Transfer-Encoding: chunked"], None))
            .send(chunked(segment, &[4000]));
    }
    drop(client);
    server.resume();
    forebay_tests::eventually("all were stored", || server.files().len() == 5);
    for (number, segment) in segments.iter().enumerate() {
        assert!(server.stored(&json!(format!("{number}.ts"))) == *segment);
    }
}
