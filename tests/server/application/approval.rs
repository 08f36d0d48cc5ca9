//! `--approve`.

use std::collections::HashSet;

use base64::Engine;
use base64::prelude::BASE64_STANDARD;
use forebay_tests::{FORM_TYPE, Form, MIB, Server, head, noise};
use serde_json::json;

use super::{COOKIE, allow, answer, failures, last_call, start};
use crate::access::{TOKEN, before_the_body};
use crate::tickets::{SECRET, bearer, signed, ticket};
use crate::tus::{BYTES, Upload, named, send};

#[test]
fn the_question_has_what_the_head_shows() {
    let (application, server) = start("--approve", &[]);
    let headers = [
        COOKIE,
        "Cookie: b=2",
        "X-Odd: <é>",
        "x-odd: 2",
        "Content-Type: video/mp4",
    ];
    server
        .request("PUT /files//%61/é%20.mp4?x=%31&y", &headers, b"123")
        .expect(201);
    let expected = json!({
        "method": "PUT", "path": "/files/a/é .mp4", "query": "x=%31&y", "peer": "127.0.0.1",
        "headers": {"host": "localhost", "cookie": "session=1; b=2", "x-odd": "<é>, 2",
                    "content-type": "video/mp4", "content-length": "3"},
        "size": 3, "filename": "é .mp4", "content_type": "video/mp4",
    });
    assert_eq!(last_call(&application), expected);

    let shown = || {
        let call = last_call(&application);
        ["path", "size", "filename", "content_type", "metadata"].map(|key| call[key].clone())
    };
    let form = Form::new().file("a.txt", b"x").end();
    server.post(&form).expect(201);
    assert_eq!(
        json!(shown()),
        json!(["/files/", form.len(), null, null, null])
    );
    let disposition = "Content-Disposition: attachment; filename*=utf-8''%C3%A5.bin";
    server
        .request("POST /files/b/", &[disposition], b"x")
        .expect(201);
    assert_eq!(json!(shown()), json!(["/files/b/", 1, "å.bin", null, null]));
    Upload::create(
        &server,
        9,
        &[&format!("{},filetype dGV4dC9jc3Y=", named("t.csv"))],
    );
    let metadata = json!({"filename": "t.csv", "filetype": "text/csv"});
    assert_eq!(
        json!(shown()),
        json!(["/files/", 9, "t.csv", "text/csv", metadata])
    );
    server.get("/files/a/b").expect(403);
    assert_eq!(
        json!(shown()),
        json!(["/files/a/b", null, null, null, null])
    );
}

#[test]
fn its_claims_hold_as_a_tickets_do() {
    let (application, server) = start("--approve", &[]);
    for body in ["", "OK", "{}", r#"{"ok": true}"#] {
        application.respond(move |_| answer(200, "", body));
        server.request("POST /files/", &[], b"x").expect(201);
        server
            .get("/files/a")
            .problem(403, "missing_right", &["the approval gives only: create"]);
    }
    application.respond(allow(json!({
        "prefix": "users/7", "rights": ["create", "read"], "max_size": 400, "types": ["text/*"], "meta": {"user": 7},
    })));
    let receipt = server
        .post(&Form::new().typed_file("a.txt", "text/plain", b"x").end())
        .json(201);
    assert_eq!(receipt["meta"], json!({"user": 7}));
    assert!(
        receipt["url"]
            .as_str()
            .unwrap()
            .starts_with("/files/users/7/")
    );
    server.get(receipt["url"].as_str().unwrap()).expect(200);
    server
        .put("users/8/a.txt", b"x")
        .problem(403, "outside_prefix", &["the approval's"]);
    before_the_body(
        &server,
        "PUT /files/users/7/b.txt",
        &["Content-Type: text/plain"],
    )
    .problem(413, "request_too_large", &["the approval's max_size"]);
    server
        .request(
            "PUT /files/users/7/b.png",
            &["Content-Type: image/png"],
            b"x",
        )
        .expect(415);
}

#[test]
fn a_refusal_is_passed_on_before_the_body_and_stays_text() {
    let (application, server) = start("--approve", &[]);
    let words = "<script>alert(1)</script> over your quota";
    let headers = "Content-Type: text/html\r\nRetry-After: 7\r\nSet-Cookie: a=1\r\n";
    application.respond(move |_| answer(402, headers, words));
    let reply = before_the_body(
        &server,
        "POST /files/",
        &[FORM_TYPE, "Expect: 100-continue"],
    )
    .expect(402);
    assert_eq!(reply.text(), words);
    let shown = [
        "content-type",
        "content-security-policy",
        "retry-after",
        "set-cookie",
    ];
    assert_eq!(
        shown.map(|name| reply.header(name)),
        [Some("text/html"), Some("sandbox"), Some("7"), None]
    );

    application.respond(move |_| answer(403, "", words));
    let reply = server.put("a", b"x").expect(403);
    assert_eq!(
        reply.header("content-type"),
        Some("text/plain; charset=utf-8")
    );
    server.assert_untouched();
    forebay_tests::eventually("it was logged", || {
        server.output().contains("code=refused_by_application")
    });
    assert!(!server.output().contains("quota"));
}

#[test]
fn whatever_is_not_a_clear_answer_is_a_503() {
    let unclear = [
        "<html>Please log in</html>",
        "false",
        "[]",
        r#"{"prefix": null}"#,
        r#"{"maxSize": 1}"#,
        r#"{"rights": ["everything"]}"#,
        r#"{"prefix": "../a"}"#,
        r#"{"exp": 1000000000}"#,
        r#"{"RejectUpload": true}"#,
    ];
    let mut unclear = Vec::from(unclear.map(|body| answer(200, "", body)));
    unclear.push(answer(302, "Location: /login\r\n", ""));
    // An answer that is there to be judged must not lose a race with the timeout.
    let judged = ["must be spelt max_size", "answered 302"];
    let cases: [(_, _, &[&str]); 2] = [
        ("300ms", failures(), &["300ms set by --application-timeout"]),
        ("1m", unclear, &judged),
    ];
    for (timeout, answers, causes) in cases {
        let flags = ["--application-timeout", timeout, "--anonymous", "create"];
        let (application, server) = start("--approve", &flags);
        for said in answers {
            application.respond(move |_| said.clone());
            let reply = before_the_body(&server, "PUT /files/a", &[]);
            assert_eq!(reply.header("retry-after"), Some("1"));
            assert!(!reply.text().contains("secret"));
            reply.problem(503, "application_unavailable", &[]);
        }
        server.assert_untouched();
        forebay_tests::eventually("the causes were logged", || {
            causes.iter().all(|cause| server.output().contains(cause))
        });
    }

    let dead = Server::start(&[
        "--approve",
        "http://user:hush@127.0.0.1:1/",
        "--listen",
        "0.0.0.0:0",
    ]);
    dead.put("a", b"x")
        .problem(503, "application_unavailable", &[]);
    forebay_tests::eventually("it was logged", || {
        dead.output().contains("application_unavailable")
    });
    assert!(!dead.output().contains("hush"));
}

#[test]
fn a_slow_application_holds_no_buffer_and_no_worker() {
    let (application, server) = start(
        "--approve",
        &["--token", "t", "--application-timeout", "1m"],
    );
    application.respond(|_| Some(String::new()));
    let wait = |number| {
        // Over HTTP/2, what a stream's window allows has to be read.
        let mut client = server.connect_http1();
        client
            .send(head(&format!("PUT /files/{number}"), &[], Some(MIB)))
            .send(noise(1, 20_000));
        client
    };
    let _waiting: Vec<_> = (0..50).map(wait).collect();
    application.wait_for_calls(50);
    server
        .request("PUT /files/a?token=t", &[], &noise(1, 4 * MIB))
        .expect(201);
    let metrics = server.get("/metrics?token=t").text();
    for pool in ["buffers_in_use", "small_buffers_in_use"] {
        assert_eq!(forebay_tests::sample(&metrics, pool), 0);
    }
}

#[test]
fn only_requests_for_files_without_a_valid_credential_are_asked_about() {
    let (application, server) = start(
        "--approve",
        &[
            "--token",
            "t",
            "--ticket-secret",
            SECRET,
            "--anonymous",
            "read",
        ],
    );
    server
        .request("PUT /files/a", &["Authorization: Bearer t"], b"x")
        .expect(201);
    server
        .request("PUT /files/b", &[&bearer(json!({}))], b"x")
        .expect(201);
    server
        .request("PUT /files/b", &[&bearer(json!({}))], b"x")
        .expect(403);
    for path in ["/files/a", "/", "/healthz"] {
        server.get(path).expect(200);
    }
    server.request("OPTIONS /files/", &[], b"").expect(204);
    server.get("/metrics").expect(401);
    server.put("a/%2e%2e/b", b"x").expect(400);
    assert_eq!(application.calls().len(), 0);

    let others = [
        "Authorization: Bearer the.applications.own",
        &bearer(json!({"exp": 1_000_000_000})),
        COOKIE,
    ];
    for (number, header) in others.into_iter().enumerate() {
        server.request("POST /files/", &[header], b"x").expect(201);
        assert_eq!(application.calls().len(), number + 1);
    }
    let connections: HashSet<_> = application.calls().iter().map(|call| call.peer).collect();
    assert_eq!(connections.len(), 1);
}

#[test]
fn a_connection_that_the_application_has_closed_costs_no_request() {
    let (application, server) = start("--approve", &[]);
    let calls = std::sync::atomic::AtomicUsize::new(0);
    application.respond(
        move |_| match calls.fetch_add(1, std::sync::atomic::Ordering::Relaxed) {
            1 => None,
            _ => answer(204, "", ""),
        },
    );
    server.put("a", b"x").expect(201);
    server.put("b", b"x").expect(201);
    let calls = application.calls();
    assert_eq!(
        calls[1].headers["webhook-id"],
        calls[2].headers["webhook-id"]
    );
}

#[test]
fn every_request_of_a_resumable_upload_is_asked_about() {
    let (application, server) = start("--approve", &[]);
    let own = || allow(json!({"prefix": "users/7", "meta": 7}));
    application.respond(own());
    let upload = Upload::create(&server, 6, &[&named("a.bin")]);
    upload.patch(&server, 0, b"abc").expect(204);
    let call = last_call(&application);
    let shown = ["method", "path", "folder", "size", "filename"].map(|key| call[key].clone());
    assert_eq!(
        json!(shown),
        json!(["PATCH", upload.url, "users/7", 6, "a.bin"])
    );

    application.respond(|_| answer(401, "", "logged out"));
    for method in ["HEAD", "GET", "DELETE"] {
        upload.send(&server, method, &[], b"").expect(401);
    }
    assert_eq!(
        upload.patch(&server, 3, b"def").expect(401).text(),
        "logged out"
    );
    let disguised = [BYTES, "Upload-Offset: 3", "X-HTTP-Method-Override: PATCH"];
    upload.send(&server, "POST", &disguised, b"def").expect(401);
    assert_eq!(last_call(&application)["method"], "PATCH");
    send(&server, "HEAD /resumable/none", &[], b"").expect(401);
    application.respond(allow(json!({"prefix": "users/8"})));
    upload
        .patch(&server, 3, b"def")
        .problem(403, "outside_prefix", &[]);
    // After any other status, tus-js-client would start again.
    for said in [None, answer(429, "", "")] {
        application.respond(move |_| said.clone());
        upload.send(&server, "HEAD", &[], b"").expect(423);
    }

    application.respond(own());
    upload.patch(&server, 3, b"def").expect(204);
    let event = &server.journal()[0];
    assert_eq!(
        (server.stored(&event["files"][0]), &event["meta"]),
        (b"abcdef".to_vec(), &json!(7))
    );
}

#[test]
fn it_is_told_what_a_resumable_uploads_url_does_not_show() {
    let (application, server) = start("--approve", &[]);
    application.respond(allow(json!({"path": "a/b"})));
    let start = format!("POST /files/?keep-tree={}", crate::trees::TREE);
    let upload = Upload::from(send(&server, &start, &["Upload-Defer-Length: 1"], b""));
    assert_eq!(last_call(&application)["keep_tree"], true);
    upload
        .with("Upload-Length: 2")
        .patch(&server, 0, b"ab")
        .expect(204);
    let shown =
        ["claimed_path", "size", "keep_tree"].map(|key| last_call(&application)[key].clone());
    assert_eq!(json!(shown), json!(["a/b", 2, true]));
}

#[test]
fn a_guest_whose_ticket_has_expired_is_told_so() {
    let (application, server) = start("--approve", &["--ticket-secret", SECRET]);
    application.respond(|_| answer(401, "", "Please log in."));
    let expired = bearer(json!({"exp": 1_000_000_000}));
    server
        .request("POST /files/", &[&expired], b"x")
        .problem(401, "ticket_expired", &[]);
}

#[test]
fn it_is_shown_its_own_credentials_and_none_of_the_servers() {
    let (application, server) = start("--approve", &["--token", TOKEN, "--ticket-secret", SECRET]);
    let shown = |query: &str, headers: &[&str]| {
        let (start, calls) = (format!("POST /files/?{query}"), application.calls().len());
        server.request(&start, headers, b"x").expect(201);
        assert_eq!(application.calls().len(), calls + 1);
        let mut call = last_call(&application);
        let headers = call["headers"].as_object_mut().unwrap();
        headers.retain(|name, _| !["host", "content-length"].contains(&name.as_str()));
        (call["query"].clone(), call["headers"].clone())
    };
    let basic = |pair: String| format!("Authorization: Basic {}", BASE64_STANDARD.encode(pair));
    let (expired, good) = (ticket(json!({"exp": 1_000_000_000})), ticket(json!({})));
    let other = "Authorization: Bearer own";

    // Each request's first credential is not good, so the application is asked.
    for header in [
        basic(format!("user:{TOKEN}")),
        basic(format!("{TOKEN}:")),
        basic(format!("user:{good}")),
        format!("Authorization: Bearer {expired}"),
        format!("Referer: http://localhost/?token={TOKEN}"),
        format!("X-Original-Cookie: token={TOKEN}; a=b"),
        format!("X-Original-URI: /files/?a=1&token={good}"),
    ] {
        let seen = shown(&format!("a=%31&token={expired}&b"), &[&header, COOKIE]);
        assert_eq!(seen, (json!("a=%31&b"), json!({"cookie": "session=1"})));
    }
    for query in [
        format!("token={TOKEN}"),
        format!("%74oken={}", TOKEN.replace('-', "%2D")),
        format!("token={good}?token=stale"),
    ] {
        let seen = shown(&query, &[other]);
        assert_eq!(seen, (json!(""), json!({"authorization": "Bearer own"})));
    }

    // Its logins may be signed with the tickets' secret.
    for login in [json!({"sub": "42"}), json!({"aud": "app", "meta": 1})].map(signed) {
        let value = format!("Bearer {login}");
        let seen = shown("token=own", &[&format!("Authorization: {value}")]);
        assert_eq!(seen, (json!("token=own"), json!({"authorization": value})));
    }
}

#[test]
fn it_gets_the_secret_metadata_that_the_journal_does_not() {
    let (application, server) = start("--approve", &[]);
    let metadata = format!(
        "Upload-Metadata: password {}",
        BASE64_STANDARD.encode("hunter2")
    );
    Upload::create(&server, 1, &[&metadata])
        .patch(&server, 0, b"x")
        .expect(204);
    let calls = application.calls();
    let seen: Vec<_> = calls
        .iter()
        .map(|call| &call.event["metadata"]["password"])
        .collect();
    assert_eq!(seen, ["hunter2"; 2]);
    assert!(!server.journal()[0].to_string().contains("hunter2"));
}
