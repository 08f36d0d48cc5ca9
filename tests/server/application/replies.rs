//! `--reply-from`.

use forebay_tests::{FORM_TYPE, Form, head};
use rustix::process::Signal;
use serde_json::json;

use super::{COOKIE, answer, failures, last_call, start};
use crate::tickets::{SECRET, ticket};
use crate::tus::Upload;

#[test]
fn the_applications_answer_is_the_clients_once_the_upload_is_stored() {
    let (application, server) = start("--reply-from", &["--cors-origin", "https://app.example"]);
    let files = server.dir.join("files");
    application.respond(move |call| {
        let stored = files.join(call["receipt"]["files"][0]["path"].as_str()?);
        let headers = "Location: /thanks\r\nContent-Type: text/html\r\nSet-Cookie: a=1\r\n";
        answer(303, headers, &std::fs::read_to_string(stored).ok()?)
    });
    let form = Form::new().field("title", "t").file("a", b"<b>form").end();
    for (start, kind, body, expected) in [
        ("POST /files/", FORM_TYPE, &form[..], "<b>form"),
        ("POST /files/", "X: 1", b"raw", "raw"),
        ("PUT /files/a", "X: 1", b"put", "put"),
    ] {
        let reply = server
            .request(start, &[kind, COOKIE, "Origin: https://app.example"], body)
            .expect(303);
        assert_eq!(reply.text(), expected);
        let names = [
            "location",
            "content-type",
            "content-security-policy",
            "access-control-allow-origin",
            "set-cookie",
        ];
        let values = [
            Some("/thanks"),
            Some("text/html"),
            Some("sandbox"),
            Some("https://app.example"),
            None,
        ];
        assert_eq!(names.map(|name| reply.header(name)), values);
        let mut call = last_call(&application);
        assert_eq!(call["headers"]["cookie"], "session=1");
        let url = call["receipt"]
            .as_object_mut()
            .unwrap()
            .remove("url")
            .unwrap();
        assert_eq!(url, call["receipt"]["files"][0]["url"]);
        assert_eq!(server.journal().last(), Some(&call["receipt"]));
    }
    server
        .request("PUT /files/b", &["Forebay-Reply: receipt"], b"x")
        .json(201);

    // Nothing else is its to answer.
    let calls = application.calls().len();
    Upload::create(&server, 1, &[])
        .patch(&server, 0, b"x")
        .expect(204);
    server
        .request("PUT /files/a", &["If-None-Match: *"], b"x")
        .expect(412);
    server.request("DELETE /files/a", &[], b"").json(200);
    assert_eq!((calls, application.calls().len()), (4, 4));

    application.respond(|_| answer(422, "", &"x".repeat(1 << 20)));
    assert_eq!(server.put("c", b"kept").expect(422).body.len(), 1 << 20);
    assert_eq!(server.stored(&"c".into()), b"kept");
}

#[test]
fn if_it_fails_the_client_gets_the_receipt() {
    let (application, server) = start("--reply-from", &["--application-timeout", "300ms"]);
    for said in failures() {
        application.respond(move |_| said.clone());
        let receipt = server.request("POST /files/", &[], b"kept").json(201);
        assert_eq!(server.stored(&receipt["files"][0]), b"kept");
    }
    forebay_tests::eventually("each was logged", || {
        server.output().matches("--reply-from failed").count() == failures().len()
    });
}

#[test]
fn a_stop_that_cannot_wait_for_it_logs_the_upload() {
    let flags = ["--application-timeout=1h", "--shutdown-grace=0"];
    let (application, mut server) = start("--reply-from", &flags);
    application.respond(|_| Some(String::new()));
    let mut client = server.connect();
    client.send(head("PUT /files/a", &[], Some(1))).send("x");
    application.wait_for_calls(1);
    server.signal(Signal::TERM);
    assert!(server.wait().success());
    let id = server.journal()[0]["id"].as_str().unwrap().to_owned();
    let output = server.output();
    assert!(output.contains(&format!("could answer {id}")), "{output}");
}

#[test]
fn it_is_shown_neither_the_token_nor_a_login_that_another_site_has_borrowed() {
    let (application, server) = start("--reply-from", &["--token", "t", "--anonymous", "create"]);
    let shown = |header: &str| {
        server
            .request("POST /files/", &[COOKIE, header], b"x")
            .expect(204);
        ["cookie", "authorization"]
            .map(|name| last_call(&application)["headers"].get(name).is_some())
    };
    assert_eq!(shown("Authorization: Basic dTpw"), [true, true]);
    assert_eq!(shown("Authorization: Bearer t"), [true, false]);
    assert_eq!(shown("Authorization: Basic dDo="), [true, false]);
    assert_eq!(shown("Origin: https://evil.example"), [false, false]);

    // The token is the password here, and the query outranks it.
    let (application, server) = start("--reply-from", &["--token", "t", "--ticket-secret", SECRET]);
    let start = format!("POST /files/?token={}", ticket(json!({})));
    server
        .request(&start, &["Authorization: Basic dTp0"], b"x")
        .expect(204);
    assert_eq!(
        last_call(&application)["headers"].get("authorization"),
        None
    );
}

#[test]
fn it_gets_the_secret_fields_that_the_journal_does_not() {
    let (application, server) = start("--reply-from", &[]);
    let form = Form::new().field("title", "t").field("password", "hunter2");
    server.post(&form.file("a", b"x").end()).expect(204);
    assert_eq!(
        last_call(&application)["receipt"]["fields"],
        json!([{"name": "title", "value": "t"}, {"name": "password", "value": "hunter2"}])
    );
    assert!(!server.journal()[0].to_string().contains("hunter2"));
}
